"""Run JAGS on the cases, and store its summaries in jags/. Needs the `jags` program, but no R.

python -m tests.engines.nested.calibration.make_jags [CASE ...]

JAGS has no improper priors. Flat ones are cut off, far beyond any posterior mass.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from saeglm.priors import FlatSD, FlatVariance, HalfStudentT, InverseGamma, Normal, Shrinkage
from tests.engines.nested.calibration.cases import CASES
from tests.engines.nested.calibration.summary import summarise

STORED = Path(__file__).parent / "jags"
WARMUP = 2000
OUTCOME = {
    "binomial": "y[i] ~ dbin(mu[i], n[i]); {link}(mu[i]) <- {eta}",
    "poisson": "y[i] ~ dpois(mu[i]); log(mu[i]) <- log(n[i]) + {eta}",
    "gaussian": "y[i] ~ dnorm({eta}, pow(s{last}, -2))",
}


def sd_prior(prior, s):
    match prior:
        case Shrinkage():
            return f"w{s} ~ dunif(0, 1); {s} <- sqrt(1 / w{s} - 1)"
        case FlatVariance():
            return f"w{s} ~ dunif(0, 100); {s} <- sqrt(w{s})"
        case FlatSD():
            return f"{s} ~ dunif(0, 30)"
        case InverseGamma(shape, scale):
            return f"w{s} ~ dgamma({shape}, {scale}); {s} <- 1 / sqrt(w{s})"
        case HalfStudentT(df, scale):
            return f"{s} ~ dt(0, {scale**-2.0}, {df}) T(0,)"


def model_and_data(case, frame):
    """The BUGS code, whose node `out` holds `case.names`, and its data."""
    data = {"y": frame["y"], "n": frame.get("n", np.ones(len(frame)))}
    data |= {name: frame[name] for name in case.covariates}
    coefs = [f"b{j}" for j in range(len(case.covariates) + 1)]
    sds = [f"s{level}" for level in range(len(case.priors))]
    terms = ["b0", *(f"{b} * {x}[i]" for b, x in zip(coefs[1:], case.covariates, strict=True))]
    lines, effects = [sd_prior(prior, s) for prior, s in zip(case.priors, sds, strict=True)], []
    for b, name in zip(coefs, case.names, strict=False):
        prior = case.coef_prior.get(name, Normal(0, 1000))
        lines.append(f"{b} ~ dnorm({prior.mean}, {prior.sd**-2.0})")
    for level in range(len(case.groupings)):
        codes = frame.groupby(list(case.groupings[: level + 1])).ngroup().to_numpy() + 1
        data[f"g{level}"] = codes
        lines.append(f"for (j in 1:{codes.max()}) {{ u{level}[j] ~ dnorm(0, pow(s{level}, -2)) }}")
        terms.append(f"u{level}[g{level}[i]]")
        for row in codes.argmin(), codes.argmax():
            effects.append(" + ".join(f"u{k}[{data[f'g{k}'][row]}]" for k in range(level + 1)))
    outcome = OUTCOME[case.family.name].format(
        link=case.family.link, eta=" + ".join(terms), last=len(sds) - 1
    )
    lines.append(f"for (i in 1:{len(frame)}) {{ {outcome} }}")
    lines += [f"out[{k}] <- {node}" for k, node in enumerate(coefs + sds + effects, 1)]
    return "model {\n" + "\n".join(lines) + "\n}\n", data


def run(name):
    case = CASES[name]
    frame = case.data()
    model, data = model_and_data(case, frame)
    start = ['.RNG.name <- "base::Mersenne-Twister"', ".RNG.seed <- 1"]
    start += [f"{node} <- 0.5" for node in re.findall(r"^(w?s\d) ~", model, re.MULTILINE)]
    files = {
        "model": model,
        "data": "".join(f"{k} <- c({', '.join(map(str, v))})\n" for k, v in data.items()),
        "start": "\n".join(start) + "\n",
        "script": 'load glm\nmodel in "model"\ndata in "data"\ncompile\nparameters in "start"\n'
        f"initialize\nupdate {WARMUP}\nmonitor out\nupdate {case.jags_sweeps}\ncoda *\nexit\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text)
        log = subprocess.check_output(["jags", "script"], cwd=folder, text=True)
        draws = np.loadtxt(Path(folder, "CODAchain1.txt"), usecols=1).reshape(len(case.names), -1)
    record = {
        "version": re.search(r"JAGS [\d.]+", log)[0],
        "sweeps": case.jags_sweeps,
        "checksum": float(frame["y"] @ np.arange(len(frame))),
        "model": model.splitlines(),
        "summary": summarise(draws.T[None], case.names).round(7).to_dict("index"),
    }
    STORED.mkdir(exist_ok=True)
    (STORED / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        run(name)
