"""`validate`."""

import json

import ppl_faraday as pf


def test_validate_scores_a_map(run, simulated_file, saved_fit, small_fit):
    scores = json.loads(run("validate", simulated_file, "--foreground", saved_fit, "--json")[1])
    assert scores[0]["log_density"] == pf.score(small_fit, simulated_file)[0]["log_density"]


def test_validate_holds_out_each_catalogue_in_turn(run, simulated_file):
    options = "--by", "catalog", "--nside", 4, "--json", "-q"
    scores = json.loads(run("validate", simulated_file, *options)[1])
    assert [(row["name"], row["n"]) for row in scores[-2:]] == [
        ("polar-fields", 200),
        ("wide-survey", 500),
    ]
