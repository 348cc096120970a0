"""Saved results come back whole, in this release and from every earlier one."""

import collections
import dataclasses
import enum
import functools
import json
import os
import shutil
import stat
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import homjax as hj
from homjax import load
from homjax.spaces.product import as_space
from homjax.storage import archive, names
from tests.catalogue import SPACES
from tests.sampling.long_runs import STORED, Pose, assert_identical, run, varied_space

VERSIONS = sorted(STORED.glob("v*"))
fresh = functools.cache(run)


class Side(enum.IntEnum):
    LEFT = 1
    RIGHT = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Body:
    turn: object
    label: str = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True, repr=False)
class Globe(hj.Sphere):
    radius: object = 1.0


TREES = {
    "keys": {(1, "a"): {2.5: hj.SO(2)}, (0, "b"): {b"x": {None: hj.U(1)}}},
    "names that clash": {"a b": hj.Torus(1), "a/b": hj.Torus(2), "type": hj.Torus(3), "κ": hj.U(1)},
    "enum": {Side.RIGHT: hj.Sphere(1), Side.LEFT: hj.Sphere(2)},
    "ordered": collections.OrderedDict(z=hj.Sphere(1), a=hj.Sphere(2)),
    "dataclass": Body(hj.SO(3), "probe"),
    "power of a namedtuple": hj.Power(Pose(hj.Sphere(2), [hj.Torus(1)]), 2, 3),
    "own space": Globe(2, 6371.0),
    "varied": varied_space(),
}


def on(space):
    """A result with arbitrary numbers as its draws on a space."""
    space, random = as_space(space), np.random.default_rng(0)

    def numbers(like):
        real, imaginary = random.normal(size=(2, 4, 300, *like.shape))
        return real + 1j * imaginary if like.dtype.kind == "c" else real

    return dataclasses.replace(fresh(), space=space, draws=jax.tree.map(numbers, space.template))


def through(path, result):
    result.save(path)
    return load(path)


@pytest.mark.parametrize("name", SPACES | TREES)
def test_result_on_every_space_comes_back_equal(tmp_path, name):
    result = on((SPACES | TREES)[name])
    loaded = through(tmp_path / "run", result)
    assert_identical(loaded, result)
    assert loaded.space == result.space
    assert repr(loaded.space) == repr(result.space)


def test_every_public_space_is_stored_by_its_constructor():
    public = [kind for kind in vars(hj).values() if isinstance(kind, type)]
    spaces = {kind for kind in public if issubclass(kind, hj.Space)} - {hj.Space}
    spaces.remove(hj.Quotient)  # It holds a function, and has a test of its own.
    assert spaces <= {type(space) for space in SPACES.values()}
    assert "user_space" not in json.dumps(archive.encode(SPACES, {}, "spaces"))


def test_homogeneous_keeps_the_basis_that_its_mass_refers_to(tmp_path):
    space = SPACES["lifted complex sphere"]
    loaded = through(tmp_path / "run", on(space)).space
    assert_identical((loaded.p, loaded.k), (space.p, space.k))


def test_loaded_result_serves_as_the_original(tmp_path):
    loaded = through(tmp_path / "run", fresh())
    assert isinstance(loaded.draws, jax.Array)
    assert str(loaded.summary()) == str(fresh().summary())
    assert_identical(loaded.state, fresh().state)


def test_unknown_containers_keep_their_data(tmp_path):
    Local = collections.namedtuple("Local", ["b", "a"])

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Hidden:
        turn: object

    result = on([Local(hj.Sphere(1), hj.Sphere(2)), Hidden(hj.SO(2))])
    loaded = through(tmp_path / "run", result)
    assert_identical(loaded.draws[0].a, result.draws[0].a)
    assert_identical(loaded.draws[1]["turn"], result.draws[1].turn)
    assert jax.tree.structure(loaded.space.template) == jax.tree.structure(loaded.draws)


def local_space():
    class Local(hj.Sphere):
        pass

    return Local(2)


@pytest.mark.parametrize("space", [local_space(), Globe(2, lambda: 1)], ids=["local", "function"])
def test_space_that_cannot_be_rebuilt_leaves_plain_draws(tmp_path, space):
    result = dataclasses.replace(fresh(), space=space)
    with pytest.warns(UserWarning, match="plain arrays"):
        loaded = through(tmp_path / "run", result)
    assert_identical(loaded.draws, result.draws)
    assert loaded.space.dim == 2
    assert "r_hat" in str(loaded.summary())
    with pytest.raises(TypeError, match="without its class"):
        loaded.space.project(loaded.draws[0, 0])


def test_kept_values_of_any_dtype_come_back(tmp_path):
    x = np.asarray(fresh().draws)
    draws = {"none": None, "empty": x[..., :0], "flag": x > 0, "half": x.astype(jnp.bfloat16)}
    result = dataclasses.replace(fresh(), draws=draws, kept=True)
    assert_identical(through(tmp_path / "run", result), result)


def test_float64_loses_nothing_in_a_float32_session(tmp_path):
    fresh().save(tmp_path / "run")
    with jax.enable_x64(False):
        loaded = load(tmp_path / "run")
        assert "r_hat" in str(loaded.summary())
    assert_identical(loaded, fresh())


@pytest.mark.parametrize("name", ["run", "run.npz", "run.v1.h5", "résultat final", "x" * 250])
def test_file_has_exactly_the_name_given(tmp_path, name):
    assert_identical(through(str(tmp_path / name), fresh()), fresh())
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_numpy_alone_opens_the_draws(tmp_path):
    fresh().save(tmp_path / "run")
    with np.load(tmp_path / "run", allow_pickle=False) as file:
        assert_identical((file["draws"], file["stats.lp"]), (fresh().draws, fresh().stats["lp"]))


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "run").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space.*run'"):
        fresh().save(tmp_path / "run")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_replaced_file_keeps_its_permissions_from_the_first_byte(tmp_path, monkeypatch, mode):
    path, seen = tmp_path / "run", []
    path.touch()
    path.chmod(mode)
    (tmp_path / "link").symlink_to(path)
    monkeypatch.setattr("os.fsync", lambda file: seen.append(os.fstat(file).st_mode))
    fresh().save(tmp_path / "link")
    assert stat.S_IMODE(seen[0]) == stat.S_IMODE(path.stat().st_mode) == mode
    assert (tmp_path / "link").is_symlink() and path.stat().st_size


def test_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    (tmp_path / "run").write_text("old")
    monkeypatch.setattr("os.access", lambda *arguments: False)  # Root may write to any file.
    with pytest.raises(PermissionError, match="run"):
        fresh().save(tmp_path / "run")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_name_no_module_of_homjax(tmp_path):
    fresh().save(tmp_path / "run")
    with zipfile.ZipFile(tmp_path / "run") as file:
        assert b'"homjax.' not in file.read("homjax.json")


def test_class_that_has_changed_is_upgraded(tmp_path, monkeypatch):
    def renamed(fields):
        return {"size": fields["width"]}

    Old = collections.namedtuple("Old", ["width"])
    New = collections.namedtuple("New", ["size", "colour"], defaults=["red"])
    monkeypatch.setattr(names, "_CLASSES", {})
    monkeypatch.setattr(names, "_NAMES", {})
    names.register("Box", Old)
    archive.write(tmp_path / "box", "result", {"state": Old(3)})
    names.register("Box", New, renamed)
    assert repr(archive.read(tmp_path / "box").get("state")) == "New(size=3, colour='red')"


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="is not a file"):
        fresh().save(tmp_path)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        fresh().save(tmp_path / "absent" / "run")
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda result: result.save(tmp_path / "run"))(fresh())
    with pytest.raises(TypeError, match="must be a path"):
        load(None)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")
    with pytest.raises(ValueError, match="not written by homjax"):
        load(VERSIONS[0] / "expected.npz")
    with pytest.raises(ValueError, match="Pass its directory"):
        load(VERSIONS[0] / "checkpoint" / "draws-000000000000.homjax")


def test_later_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "run", "w") as file:
        file.writestr("homjax.json", json.dumps({"version": archive.VERSION + 1}))
    with pytest.raises(ValueError, match="Upgrade homjax"):
        load(tmp_path / "run")


# If one of these fails, old files no longer open whole. Raise the version and add a migration.


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["sphere.npz", "checkpoint"])
def test_stored_sample_opens_whole(folder, name):
    loaded, expected = load(folder / name), dict(np.load(folder / "expected.npz"))
    old, new = (dict(jax.tree.leaves_with_path(each.state)) for each in (loaded, fresh()))
    assert type(loaded.state) is type(fresh().state) and len(old) >= 9
    # Version 2 kept a Hessian beside even a dense mass.
    assert all(new[p].shape == leaf.shape for p, leaf in old.items() if p[0].name != "hessian")
    assert loaded.num_gradients.keys() == fresh().num_gradients.keys()
    assert_identical(loaded.draws, expected["sphere"])
    assert_identical(loaded.stats, {name: expected[name] for name in loaded.stats})
    assert loaded.ok
    assert "r_hat" in str(loaded.summary())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_stored_product_opens_whole(folder):
    loaded, expected = load(folder / "product.npz"), dict(np.load(folder / "expected.npz"))
    assert_identical(jax.tree.leaves(loaded.draws), [expected[f"product_{i}"] for i in range(4)])
    assert jax.tree.map(type, loaded.space.factors) == jax.tree.map(
        type, as_space(varied_space()).factors
    )
    assert loaded.draws[1]._fields == Pose._fields


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_stored_checkpoint_is_extended(folder, tmp_path):
    result = run(checkpoint=shutil.copytree(folder / "checkpoint", tmp_path / "copy"))
    assert_identical(result.draws[:, :40], np.load(folder / "expected.npz")["sphere"])
    assert result.draws.shape == (4, 300, 3)
    assert result.stats["acceptance_rate"][:, 40:].mean() > 0.5
