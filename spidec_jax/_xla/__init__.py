"""Array operations and primitives, in the forms that XLA compiles and runs well."""
