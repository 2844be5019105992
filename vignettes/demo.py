"""The main job on real data: the share of low-paid workers in each state, from a 5% sample."""

from saeglm import Census, datasets, sae_glmm

census = datasets.load_census2000()
survey = census.sample(frac=0.05, random_state=1)
census["surveyed"] = census.index.isin(survey.index)

fit = sae_glmm("low_pay ~ educ + exper + I(exper**2) | state/puma", survey, seed=1)
print(fit.summary())
print(fit.estimate(Census(census, sampled="surveyed")))
