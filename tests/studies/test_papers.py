"""The three commands, at a small size."""

import numpy as np
import pandas as pd
import pytest

from saeglm.studies.__main__ import main

SMALL = ["--replicates", "2", "--jobs", "1", "--draws", "150", "--warmup", "50"]


def test_hospitals(tmp_path, capsys):
    main(["hospitals", *SMALL, "--refits", "20", "--output", str(tmp_path)])
    report = (tmp_path / "report.md").read_text()
    assert report in capsys.readouterr().out
    assert "Paper: HB" in report
    assert (tmp_path / "hospitals.png").exists()
    for kind, truths in {"fixed": 1, "redrawn": 2}.items():
        summary = pd.read_csv(tmp_path / f"{kind}-summary.csv", index_col="estimator")
        assert summary["replicates"].tolist() == [2] * 4
        assert (summary["rmse"].drop("Direct") < summary.loc["Direct", "rmse"]).all()
        scores = pd.read_csv(tmp_path / f"{kind}-scores.csv")
        assert scores.groupby("hospital")["truth"].nunique().max() == truths


def test_labour_force(tmp_path):
    main(["labour-force", *SMALL, "--output", str(tmp_path)])
    report = (tmp_path / "report.md").read_text()
    assert "20 sampled areas" in report
    assert "31 unsampled areas" in report
    summary = pd.read_csv(tmp_path / "labour-force-summary.csv", index_col=["sampled", "estimator"])
    assert summary["replicates"].eq(2).all()
    assert summary["coverage"].notna().all()
    assert summary.loc[True, "rmse"].idxmax() == "Direct"


def test_labour_force_takes_another_file(tmp_path, capsys):
    rng = np.random.default_rng(0)
    people = {"the county": np.arange(2500) % 25, "age": rng.uniform(20, 60, 2500)}
    pd.DataFrame(people | {"works": rng.integers(0, 2, 2500)}).to_csv(tmp_path / "people.csv")
    command = ["labour-force", *SMALL, "--data", str(tmp_path / "people.csv")]
    command += ["--area", "the county", "--output", str(tmp_path)]
    with pytest.raises(SystemExit, match="2"):
        main(command)
    assert "--data needs --outcome" in capsys.readouterr().err
    main([*command, "--outcome", "works", "--covariates", "age"])
    assert "5 unsampled areas" in capsys.readouterr().out


def test_nepal(tmp_path):
    main(["nepal", "--wards", "25", "--draws", "500", "--output", str(tmp_path)])
    assert (tmp_path / "nepal.png").exists()
    table = pd.read_csv(tmp_path / "households.csv", index_col=["ward", "household", "method"])
    means = table["estimate"].unstack()
    gap = means.sub(means["Exact (Metropolis)"], axis=0).abs().mean()
    assert len(means) == 25 * 12
    assert gap["Corrected INNA"] < gap["Published INNA"] / 2
