<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="enzyme" name="An enzyme binds its substrate and turns it over">
    <listOfCompartments>
      <compartment id="tube" size="2"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" compartment="tube" initialConcentration="5"/>
      <species id="E" compartment="tube" initialConcentration="0.5"/>
      <species id="ES" compartment="tube" initialConcentration="0"/>
      <species id="P" compartment="tube" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="kon" value="2"/>
      <parameter id="koff" value="4"/>
      <parameter id="kcat" value="1"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="binding">
        <listOfReactants>
          <speciesReference species="S"/>
          <speciesReference species="E"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="ES"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>tube</ci>
              <apply><minus/>
                <apply><times/><ci>kon</ci><ci>S</ci><ci>E</ci></apply>
                <apply><times/><ci>koff</ci><ci>ES</ci></apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="turnover" reversible="false">
        <listOfReactants>
          <speciesReference species="ES"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E"/>
          <speciesReference species="P"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>tube</ci><ci>kcat</ci><ci>ES</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
