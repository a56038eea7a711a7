# The measurements are simulated, with kcat = 1.6, kon = 3, gain = 10 and sigma = 1.5.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [enzyme.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
