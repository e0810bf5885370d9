import json

import numpy as np
import pytest

from examples import (
    ensemble_gradient,
    finetune_language_model,
    mesh_gradients,
    noisy_minimize,
    ode_fit,
    opening_table,
    policy_search,
    quantised_classifier,
    standard_errors,
)

pytestmark = pytest.mark.lenient


def test_standard_errors():
    found, exact = standard_errors.main()
    np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.fixture
def small_model(tmp_path):
    """A folder with a GPT-2 of one block, whose tokens are letters."""
    from safetensors.numpy import save_file

    letters, width, rng = sorted(set(finetune_language_model.TEXT)), 8, np.random.default_rng(0)
    layers = {
        "attn.c_attn": (1, 3),
        "attn.c_proj": (1, 1),
        "mlp.c_fc": (1, 4),
        "mlp.c_proj": (4, 1),
    }
    shapes = {"wte.weight": (len(letters), width), "wpe.weight": (16, width)}
    for name, (inputs, outputs) in layers.items():
        shapes[f"h.0.{name}.weight"] = inputs * width, outputs * width
        shapes[f"h.0.{name}.bias"] = (outputs * width,)
    for name in ("h.0.ln_1", "h.0.ln_2", "ln_f"):
        shapes |= {f"{name}.weight": (width,), f"{name}.bias": (width,)}
    save_file(
        {k: np.float32(rng.normal(size=v)) for k, v in shapes.items()},
        tmp_path / "model.safetensors",
    )
    config = {
        "model_type": "gpt2",
        "n_layer": 1,
        "n_head": 2,
        "n_positions": 16,
        "layer_norm_epsilon": 1e-5,
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    vocabulary = {"type": "BPE", "vocab": {c: i for i, c in enumerate(letters)}, "merges": []}
    (tmp_path / "tokenizer.json").write_text(
        json.dumps({"version": "1.0", "added_tokens": [], "model": vocabulary})
    )
    return str(tmp_path)


@pytest.mark.slow
def test_finetuning(small_model, capsys, without_x64):
    arguments = ["--model", small_model, "--steps", "300", "--learning-rate", "2e-3"]
    assert finetune_language_model.main(arguments) == 0
    _, before, _, after = capsys.readouterr().out.split(",")[0].split()
    assert float(after) < 0.8 * float(before)


def test_a_model_that_cannot_be_had_gets_one_line(tmp_path, capsys):
    assert finetune_language_model.main(["--model", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "could not get the model" in line


@pytest.mark.slow
def test_quantised_classifier(without_x64):
    accuracy = quantised_classifier.main(steps=500)
    assert accuracy["jaxsimplex"] > max(0.75, accuracy["autodiff"])


@pytest.mark.slow
def test_policy_search(without_x64):
    before, after = policy_search.main(updates=100)
    assert before < 100 and after > 400


@pytest.mark.slow
def test_ode_fit():
    np.testing.assert_allclose(ode_fit.main(), [ode_fit.RATES] * 2, rtol=0.01)


def test_noisy_minimize():
    distance = noisy_minimize.main(dim=2)
    assert distance["jaxsimplex"] < 1e-2 < distance["SciPy's own"]


@pytest.mark.slow
def test_mesh_gradients(tmp_path):
    orders, weighted, unweighted = mesh_gradients.main((12, 24, 48), tmp_path / "mesh.png")
    assert orders[1] > 0.8 and orders[2] > 1.6 and unweighted > 5 * weighted
    assert (tmp_path / "mesh.png").stat().st_size > 10_000


def test_ensemble_gradient():
    angles = ensemble_gradient.main()
    assert angles["truncated"] < angles["plain"] - 5 and angles["ridge"] < angles["plain"] - 5


def test_opening_table():
    angles, errors = opening_table.main()
    assert np.all(errors < 2 * np.finfo(float).eps / angles)
    assert abs(np.polyfit(np.log(angles), np.log(errors), 1)[0] + 1) < 0.1


def test_step_sizes(tmp_path):
    from examples import step_sizes

    true, stated = step_sizes.main(tmp_path / "steps.png")
    assert true < stated < 1e-3 and (tmp_path / "steps.png").exists()
