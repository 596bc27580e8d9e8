import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.problems import CASES, EVERY_OPTION, GAINS, PAPER
from tests.test_combinations import MODELS
from wpcn_jax.schemes.proved import Joint

torch = pytest.importorskip("torch", reason="needs the torch extra")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("p_avg", [0.6, 1.5, 4.9], ids=["marginal", "tight", "slack"])
def test_gradcheck(p_avg):
    fields = EVERY_OPTION | {"circuit_power": [2e-6, 1e-6, 1e-5], "p_avg": p_avg}
    fields = {name: torch.tensor(value, dtype=torch.float64) for name, value in fields.items()}

    def layer(*scales):
        scaled = {name: fields[name] * scale for name, scale in zip(fields, scales, strict=True)}
        return wpcn.torch.solve(**scaled)[:6]

    scales = [torch.ones_like(value, requires_grad=True) for value in fields.values()]
    assert torch.autograd.gradcheck(layer, scales)


def test_a_batch_with_shared_fields_and_an_invalid_instance():
    gains = torch.tensor(np.stack([GAINS, GAINS, -GAINS]), requires_grad=True)
    p_avg = torch.tensor([1.0, 4.0, 1.0], dtype=torch.float64, requires_grad=True)
    solution = wpcn.torch.solve(gains, **PAPER | {"p_avg": p_avg})
    assert solution.status.tolist() == [0, 0, wpcn.Status.INVALID_INPUT]
    expected = [case["throughput"] for case in CASES[:2]]
    np.testing.assert_allclose(solution.throughput[:2].detach(), expected, rtol=1e-10)
    solution.throughput[:2].sum().backward()
    np.testing.assert_allclose(p_avg.grad[:2], [CASES[0]["multiplier"] / np.log(2), 0], rtol=1e-9)


def test_strided_tensors_and_updates_in_place():
    gains = torch.tensor(np.repeat(GAINS.T, 2, axis=1)).T[::2].requires_grad_()
    assert not gains.is_contiguous()
    solution = wpcn.torch.solve(gains, **PAPER)
    solution.tau.detach().zero_()
    solution.throughput.backward()
    expected = jax.grad(lambda g: wpcn.solve(wpcn.Problem(g, **PAPER)).throughput)(GAINS)
    np.testing.assert_allclose(gains.grad, expected, rtol=1e-10)


def test_precision_is_never_lost_silently():
    with jax.enable_x64(False):
        with pytest.raises(TypeError, match="jax_enable_x64"):
            wpcn.torch.solve(torch.tensor(GAINS), **PAPER)
        assert wpcn.torch.solve(torch.tensor(GAINS).float(), **PAPER).tau.dtype == torch.float32


def test_bad_values_raise_without_a_batch():
    with pytest.raises(ValueError, match=r"gains\[0, 0\]"):
        wpcn.torch.solve(-torch.tensor(GAINS), **PAPER)


def test_backward_frees_its_residuals_unless_the_graph_is_retained():
    gains = torch.tensor(GAINS, requires_grad=True)
    wpcn.torch.solve(gains, **PAPER).tau0.sum().backward()
    once, before = gains.grad.clone(), len(jax.live_arrays())
    losses = [wpcn.torch.solve(gains, **PAPER).tau0.sum() for _ in range(3)]
    for loss in losses:
        loss.backward(retain_graph=True)
        loss.backward()
    assert len(jax.live_arrays()) <= before
    np.testing.assert_allclose(gains.grad, 7 * once, rtol=1e-12)
    with pytest.raises(RuntimeError, match="second time"):
        losses[0].backward()


def test_devices_that_jax_cannot_read():
    with pytest.raises(ValueError, match=r"on meta.*\.cpu\(\)"):
        wpcn.torch.solve(torch.ones(4, 3, device="meta"), **PAPER)
    if jax.default_backend() == "cpu":
        with pytest.raises(ValueError, match=r"sees no GPU.*\[cuda\]"):
            wpcn.torch.fields._check_device("cuda")


SCALES = np.ones(GAINS.shape)


def in_torch(scales):
    return wpcn.torch.solve(scales * torch.as_tensor(GAINS), **PAPER).throughput


@pytest.fixture(scope="module")
def slopes():
    """The gradient by JAX, and the Hessian by central differences of that."""
    gradient = jax.jit(jax.grad(lambda s: wpcn.solve(wpcn.Problem(s * GAINS, **PAPER)).throughput))
    steps = 1e-5 * np.eye(SCALES.size).reshape(-1, *SCALES.shape)
    rows = [(gradient(SCALES + step) - gradient(SCALES - step)) / 2e-5 for step in steps]
    return np.asarray(gradient(SCALES)), np.reshape(rows, SCALES.shape * 2)


HESSIANS = {
    "autograd": lambda scales: torch.autograd.functional.hessian(in_torch, scales),
    "forward over reverse": lambda scales: torch.func.hessian(in_torch)(scales),
    "forward twice": lambda scales: torch.func.jacfwd(torch.func.jacfwd(in_torch))(scales),
}


@pytest.mark.parametrize("way", HESSIANS)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
def test_second_derivatives(slopes, way):
    assert np.abs(slopes[1]).max() > 0.01
    np.testing.assert_allclose(HESSIANS[way](torch.tensor(SCALES)), slopes[1], atol=1e-8)


def test_a_gradient_penalty(slopes):
    scales = torch.tensor(SCALES, requires_grad=True)
    (gradient,) = torch.autograd.grad(in_torch(scales), scales, create_graph=True)
    gradient.square().sum().backward()
    np.testing.assert_allclose(scales.grad, 2 * np.tensordot(slopes[1], slopes[0]), atol=1e-8)


def test_a_batch_of_torch_autograd_is_refused_by_name():
    with pytest.raises(NotImplementedError, match=r"vectorize=True.*torch\.func"):
        torch.autograd.functional.jacobian(in_torch, torch.tensor(SCALES), vectorize=True)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_torch_compile_works_around_the_call(slopes):
    scales = torch.tensor(SCALES, requires_grad=True)
    torch.compile(lambda x: 2 * in_torch(x.abs()), backend="aot_eager")(scales).backward()
    np.testing.assert_allclose(scales.grad, 2 * slopes[0], rtol=1e-10)


def test_backward_after_the_x64_block_and_an_update_in_place(slopes):
    gains = torch.tensor(GAINS, requires_grad=True)
    with jax.enable_x64(False):
        with jax.enable_x64(True):
            throughput = wpcn.torch.solve(gains, **PAPER).throughput
        gains.detach().mul_(2)
        throughput.backward()
    np.testing.assert_allclose(gains.grad.numpy() * GAINS, slopes[0], rtol=1e-10)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore::wpcn_jax.InputWarning")
@pytest.mark.parametrize("model", MODELS)
def test_the_losses_of_every_model(model):
    problem = MODELS[model]()
    allocation = Joint().run_on(problem).allocation
    first, *others = problem.FIELDS
    given = {name: getattr(problem, name) for name in others} | vars(allocation)
    given = jax.tree.map(lambda v: torch.tensor(np.asarray(v)) if hasattr(v, "shape") else v, given)
    if model == "offloading":
        given |= {"offloading": True, "power": float(problem.power)}
    gains = torch.tensor(np.asarray(getattr(problem, first)))
    rates = wpcn.torch.epoch_rates(gains, **given)
    np.testing.assert_allclose(rates, wpcn.epoch_rates(problem, allocation), rtol=1e-9, atol=1e-15)

    def loss(*scales):
        shares = {"tau0": given["tau0"] * scales[1], "tau": given["tau"] * scales[2]}
        return wpcn.torch.throughput(gains * scales[0], **given | shares)

    ones = [torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(3)]
    assert loss(*ones).item() == pytest.approx(float(wpcn.throughput(problem, allocation)))
    assert torch.autograd.gradcheck(loss, ones)


def test_a_batch_of_allocations_and_one_of_a_wrong_shape():
    gains, tau0 = torch.tensor(GAINS), torch.linspace(0.1, 0.6, 2 * len(GAINS)).double().view(2, -1)
    tau = ((1 - tau0) / 3)[..., None].expand(-1, -1, 3)
    expected = (tau * torch.log2(1 + gains**2 / 1e-12 * 2 * tau0[..., None] / tau)).sum(2).mean(1)
    torch.testing.assert_close(wpcn.torch.throughput(gains, 2.0, tau0, tau, **PAPER), expected)
    with pytest.raises(ValueError, match="tau has shape"):
        wpcn.torch.throughput(gains, 2.0, tau0[0], tau[0].T, **PAPER)


def test_training_through_the_smoothed_solver():
    network = PAPER | {"circuit_power": 1e-5, "p_avg": 0.5}

    def loss(error):
        found = wpcn.torch.solve(torch.tensor(GAINS) * error, solver=wpcn.Smoothed(0.3), **network)
        return wpcn.torch.throughput(torch.tensor(GAINS), *found[2:5], **network)

    error = torch.linspace(0.8, 1.2, GAINS.size).double().view(GAINS.shape).requires_grad_()
    assert torch.autograd.gradcheck(loss, [error])
