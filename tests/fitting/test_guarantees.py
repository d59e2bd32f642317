"""A fit ends no worse than it began, and says how it did."""

import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
from typer.testing import CliRunner

import torchmonte as tm
from tests.fitting.test_fit import values, write_folder
from tests.support.images import blurred_noise, mse, picture
from torchmonte.cli import app
from torchmonte.fitting.examples import Examples
from torchmonte.fitting.patches import Sampler, Strip
from torchmonte.fitting.spectrum import measure_noise, variance_of

QUICK = {"iterations": 2, "patch_size": 16, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")


class Blend(nn.Module):
    """A share of the way to the local mean. Its error is a parabola, whose least is known."""

    def __init__(self, share=0.0):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(share))

    def forward(self, x, sigma):
        return x + self.share * (F.avg_pool2d(x, 5, 1, 2, count_include_pad=False) - x)


def decibels(before, after):
    return 10 * torch.tensor(before / after).log10().item()


def lattice(size=96):
    y, x = torch.meshgrid(*[torch.arange(size) * 2 * torch.pi / 9] * 2, indexing="ij")
    return 0.5 + 0.2 * ((x + 0.4 * y).cos() + (0.9 * y).cos())[None, None]


def sampler_of(images):
    examples = Examples([images], "synthetic", (0.1, 0.1), Blend(), False, 100)
    return Sampler(examples, [Strip(k) for k in range(len(images))], 32, 0)


@pytest.mark.parametrize("mode", ["pairs", "noisy pairs", "noisy", "noisy, correlated"])
def test_each_mode_finds_the_best_value_and_its_true_gain(mode):
    clean = F.avg_pool2d(picture(2, size=(140, 140)), 13, 1)
    width = 0.6 * ("correlated" in mode)
    x, second = (clean + 0.1 * blurred_noise(clean.shape, width) for _ in range(2))
    targets, layer = {"pairs": clean, "noisy pairs": second}.get(mode), Blend(0.3)
    options = {"iterations": 4, "lr": 0.3, "patch_size": 48, "batch_size": 4, "progress": False}
    history = tm.fit(layer, noisy=x, clean=targets, **options)
    truth = decibels(mse(Blend(0.3)(x, None), clean), mse(layer(x, None), clean))
    assert truth > 3 and history.gain == pytest.approx(truth, abs=0.1 if mode == "pairs" else 1.5)
    assert ("estimated" in history.summary) == (mode != "pairs")
    assert min(loss for _, loss in history.validation) > 0


@pytest.mark.parametrize("width", [0, pytest.param(0.7, marks=pytest.mark.slow)])
def test_a_trained_network_loses_nothing_to_noisy_images_alone(width):
    def loss_of_psnr():
        with torch.no_grad():
            return decibels(*(mse(f(x[2:], 25 / 255), clean[2:]) for f in (layer, start)))

    def note_the_last(iteration, _):
        if iteration == 60:
            losses.append(loss_of_psnr())

    clean, losses = picture(6, size=(48, 48)), []
    x = clean + 25 / 255 * blurred_noise(clean.shape, width)
    layer, start = (tm.LearnedMONTE.pretrained("fast") for _ in range(2))
    options = {"sigma": 25 / 255, "iterations": 60, "seed": 1, "batch_size": 2, "progress": False}
    tm.fit(layer, noisy=x[:2], callback=note_the_last, **options)
    assert loss_of_psnr() < 0.1
    assert losses[0] < 1  # nor did the last weights find a way to cheat the loss


@pytest.mark.parametrize(
    ("target", "fault"),
    [
        (lambda x, clean: clean, None),
        (lambda x, clean: clean + 0.05 * torch.randn_like(x), None),
        (lambda x, clean: x, "copies"),
        (lambda x, clean: x.clone(), "copies"),
        (lambda x, clean: clean.flip(0), "same order"),
        (lambda x, clean: 0.7 * clean, "same exposure"),
        (lambda x, clean: clean.roll(2, 3) + 0.05 * torch.randn_like(x), "moved"),
    ],
)
def test_targets_that_do_not_suit_their_images_are_named(target, fault, recwarn):
    clean = picture(2, size=(48, 48))
    x = clean + 0.05 * torch.randn_like(clean)
    history = tm.fit(Blend(), noisy=x, clean=target(x, clean), sigma=0.05, lr=0.2, **QUICK)
    assert ("Do not trust" in history.summary) == (fault is not None)
    assert not fault or (fault in history.summary and fault in str(recwarn[0].message))


def test_noisy_images_given_as_clean_and_sigma_in_levels_are_questioned():
    clean = F.interpolate(torch.rand(1, 1, 6, 6), 64)
    assert "trust" not in tm.fit(Blend(), clean=clean, sigma=0.1, **QUICK).summary
    with pytest.warns(tm.ResultWarning, match="noise of their own"):
        tm.fit(Blend(), clean=clean + 0.1 * torch.randn_like(clean), sigma=0.1, lr=0.2, **QUICK)
    with pytest.warns(UserWarning, match="did you mean 25/255"):
        tm.fit(Blend(), clean=clean, sigma=25, **QUICK)


@pytest.mark.parametrize(
    ("answer", "done"), [(7, 2), ("text", 2), (False, 2), (True, 1), (torch.tensor(1) > 0, 1)]
)
def test_only_a_callback_that_says_true_stops_the_run(answer, done):
    history = tm.fit(Blend(), clean=picture(), sigma=0.1, callback=lambda *_: answer, **QUICK)
    assert len(history.loss) == done


def test_a_penalty_in_the_loss_moves_a_coefficient():
    def penalised(result, target):
        return F.mse_loss(result, target) + (layer.value_of("eta1") - 2).square().sum()

    layer = tm.MONTE(steps=2, learnable=["eta1"])
    tm.fit(layer, clean=picture(), sigma=0.1, loss=penalised, **QUICK | {"iterations": 40})
    assert float(layer.eta1) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("width", [0, 0.7])
@pytest.mark.parametrize("scene", [lattice, lambda: picture(size=(96, 96))])
def test_the_noise_is_told_from_the_picture(scene, width):
    clean = scene()
    x = clean + 0.1 * blurred_noise(clean.shape, width)
    noise = measure_noise(x[0], sigma := tm.estimate_noise(x)[0])
    least, most = (variance_of(taps).item() * sigma.square().mean() for taps in noise[1:3])
    assert noise.is_white == (width == 0) and noise.skew == 0
    assert 0.004 < least < 0.0102 and 0.0098 < most < 0.02


def test_few_photons_do_not_bias_the_estimate():
    class Brightest(Blend):
        def forward(self, x, sigma):  # it keeps bright specks, which Gaussian noise hardly has
            mean = F.avg_pool2d(x, 9, 1, 4, count_include_pad=False)
            return mean + self.share * (x - mean).relu().square()

    clean = torch.full((2, 1, 96, 96), 0.3)
    x = 0.15 * torch.poisson(clean / 0.15) + 0.04 * torch.randn_like(clean)
    history = tm.fit(Brightest(2.0), noisy=x, **QUICK | {"iterations": 1})
    assert history.validation[0][1] == pytest.approx(mse(Brightest(2.0)(x, None), clean), rel=0.15)


def test_a_sigma_that_is_far_too_low_does_not_teach_the_layer_to_keep_noise():
    x, layer = picture(size=(64, 64)) + 0.2 * torch.randn(1, 1, 64, 64), Blend(0.9)
    with pytest.warns(tm.ResultWarning, match="sigma is wrong"):
        tm.fit(layer, noisy=x, sigma=0.05, lr=0.3, **QUICK)
    assert layer.share == 0.9


@pytest.mark.parametrize("validation", [0.1, 0])
def test_a_fit_that_only_does_harm_keeps_the_start_and_says_so(validation):
    layer = Blend(0.7)
    with pytest.warns(tm.ResultWarning, match="left the layer as it was"):
        history = tm.fit(layer, clean=picture(), sigma=0.1, lr=9, validation=validation, **QUICK)
    assert layer.share == 0.7 and (history.kept, history.gain) == (0, 0)
    assert len(history.validation) == 3 and "starting weights" in history.summary


def test_the_best_weights_outlast_worse_ones_a_stop_and_an_error():
    def spoil(iteration, history):
        shares.append(layer.share.item())
        layer.share.data += 5 * (iteration == 2)
        if iteration == 3 and ending == "error":
            raise KeyError
        return iteration == 3

    options = {"clean": picture(), "sigma": 0.2, "lr": 0.2, **QUICK, "iterations": 10}
    layer, shares, ending = Blend(), [], "stop"
    history = tm.fit(layer, callback=spoil, **options)
    assert (len(history.loss), history.kept, layer.share.item()) == (3, 2, shares[1])
    layer, ending = Blend(), "error"
    with pytest.raises(KeyError):
        tm.fit(layer, callback=spoil, **options)
    assert layer.share.item() == shares[1]


def test_no_pixel_is_scored_in_both_parts_of_the_split():
    numbers = torch.arange(2 * 40 * 150.0).reshape(2, 1, 40, 150) / 12000
    training, held_out = sampler_of(numbers).split(0.1, bands=True)
    seen = [training.training_patch(1, k) for k in range(60)]
    unseen = [held_out.held_out_patch(k) for k in range(20)]
    seen, unseen = (
        {v for p in part for v in p.other[p.scored].tolist()} for part in (seen, unseen)
    )
    assert len(seen) > len(unseen) > 1000 and not seen & unseen


def test_only_the_turns_that_suit_the_data_are_used():
    stripes = (torch.arange(64.0).sin().expand(2, 1, 64, 64) + 1) / 2
    assert len(sampler_of(torch.rand(2, 1, 64, 64)).symmetries()) == 8
    assert [turn[2] for turn in sampler_of(stripes).symmetries()] == 4 * [False]
    assert len(sampler_of(lattice()).symmetries()) == 2  # as it is, and upside down
    ramp, slopes = torch.linspace(0, 1, 16).expand(1, 1, 16, 16), {}
    for augment in False, True:
        layer, slopes[augment] = Blend(), set()

        def note(_, args, found=slopes[augment]):
            found.update((args[0][:, 0, 0, -1] - args[0][:, 0, 0, 0]).round().tolist())

        layer.register_forward_pre_hook(note)
        tm.fit(layer, clean=ramp, sigma=0.01, augment=augment, batch_size=16, **QUICK)
    assert slopes == {False: {1}, True: {-1, 0, 1}}


def test_a_loss_of_ones_own_is_minimised_and_chooses_the_weights():
    layer, options = Blend(0.5), {"clean": picture(), "sigma": 0.2, "lr": 0.2, **QUICK}
    with pytest.warns(tm.ResultWarning, match="PSNR did too"):
        history = tm.fit(layer, loss=lambda y, target: -F.l1_loss(y, target), **options)
    assert layer.share < 0.45 and history.validation[-1][1] < history.validation[0][1] < 0


def test_validation_runs_in_evaluation_mode():
    class Normalised(Blend):
        def forward(self, x, sigma):
            modes.add((torch.is_grad_enabled(), self.norm.training))
            return super().forward(x, sigma) + 0 * self.norm(x)

    layer, modes = Normalised(), set()
    layer.norm, layer.frozen = nn.BatchNorm2d(1), nn.Dropout().eval()
    history = tm.fit(layer, clean=picture(), sigma=0.2, lr=0.2, **QUICK)
    assert modes == {(True, True), (False, False)} and layer.training and not layer.frozen.training
    assert layer.norm.num_batches_tracked == history.kept == 2


def test_loaders_and_generators_are_the_same_data_as_their_tensors():
    clean = picture(4, size=(16, 16))
    x = clean + 0.2 * torch.randn_like(clean)

    def fitted(noisy, clean):
        return tm.fit(Blend(), noisy=noisy, clean=clean, sigma=0.2, lr=0.2, **QUICK)

    expected, pairs = fitted(x, clean), TensorDataset(x, clean)
    more = TensorDataset(*(torch.cat([t, t.flip(2)]) for t in (x, clean)))
    for source in (
        DataLoader(pairs, 3, shuffle=True),
        DataLoader(more, 3, sampler=SubsetRandomSampler(range(4))),
        DataLoader(pairs, 3, collate_fn=lambda items: torch.utils.data.default_collate(items)),
        (batch for batch in DataLoader(pairs, 3)),
        zip(x, clean, strict=True),
    ):
        assert fitted(source, source) == expected
    assert fitted(iter(x), DataLoader(clean, 2, collate_fn=list)) == expected
    with pytest.raises(ValueError, match="would part the pairs"):
        fitted(x, DataLoader(clean, 2, shuffle=True, collate_fn=list))
    with pytest.warns(UserWarning, match="second image is ignored.*both noisy= and clean="):
        tm.fit(Blend(), noisy=pairs, patch_size=16, iterations=1, progress=False)
    with pytest.warns(UserWarning, match="only the first 1000"):
        tm.fit(Blend(), clean=(x[0] for _ in iter(int, 1)), sigma=0.1, **QUICK)


@pytest.mark.parametrize("kind", ["tensor", "folder"])
def test_a_resume_after_any_one_image_was_replaced_is_refused(kind, tmp_path):
    images = picture(20, size=(8, 8))
    source = images if kind == "tensor" else write_folder(tmp_path / "images", images)
    options = {"clean": source, "sigma": 0.1, "checkpoint": tmp_path / "progress", **QUICK}
    tm.fit(Blend(), **options)
    images[1] = images[0]
    if kind == "folder":
        (source / "1.png").write_bytes((source / "0.png").read_bytes())
    with pytest.raises(ValueError, match="other data"):
        tm.fit(Blend(), **options)


def test_the_command_compares_with_the_default_method_and_plots(tmp_path):
    folder, model = write_folder(tmp_path / "clean", picture(2)), tmp_path / "model"
    command = ["fit", str(model), f"--clean={folder}", "--sigma=25", "--iterations=3", "--steps=2"]
    for flag, message in ("--lr=-1", "lr must be"), ("--plot=fit.txt", "end its name in .png"):
        assert message in str(CliRunner().invoke(app, [*command, flag]).exception)
    result = CliRunner().invoke(app, [*command, f"--plot={tmp_path / 'plots' / 'fit.png'}"])
    assert "dB better than its start" in result.output
    assert "dB worse than the default method" in result.output
    assert not torch.equal(values(tm.load(model)), values(tm.MONTE(steps=2, learnable=True)))
    colours = Image.open(tmp_path / "plots" / "fit.png").getcolors(1 << 16)
    assert {colour: count for count, colour in colours}[0x1F, 0x5F, 0xB0] > 1000  # the curves
