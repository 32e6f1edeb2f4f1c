"""Heart disease against blood pressure in Cornfield's data, by logit and by probit."""

import jaxmle as jm

heart = jm.datasets.cornfield()
for link in ("logit", "probit"):
    print(jm.regress("disease ~ pressure", heart, jm.Binomial(link), trials="total"), end="\n\n")
