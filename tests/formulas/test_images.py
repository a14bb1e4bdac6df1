"""Images of any depth and orientation, against the arrays that they were made of."""

import struct
import sys
import zlib

import numpy as np
import pytest
import tifffile
from imagecodecs import png_encode
from PIL import Image, ImageOps
from support import WORLD, unit_box, write_on_root

import ldg_dolfinx as ldg

GREY = np.random.default_rng(0).uniform(size=(3, 4))


def seen(path):
    """The brightness that the package reads from an image, as rows from the top."""
    WORLD.barrier()
    return ldg.read_table(path, unit_box(2, 2)).values[1:-1, 1:-1].T[::-1]


def whole(bits, kind, values=GREY):
    """Values from 0 to 1 as whole numbers of so many bits, in an array of this kind."""
    black = -(2 ** (bits - 1)) if np.dtype(kind).kind == "i" else 0
    return (np.rint(values * (2**bits - 1)) + black).astype(kind)


def tiff(folder, samples, **options):
    if WORLD.rank == 0:
        tifffile.imwrite(folder / "a.tif", samples, **{"photometric": "minisblack"} | options)
    return folder / "a.tif"


@pytest.mark.filterwarnings("ignore:.*holds whole numbers")
@pytest.mark.parametrize("white_is_zero", [False, True])
@pytest.mark.parametrize(
    ("bits", "kind"),
    [(8, "u1"), (8, "i1"), (12, "u2"), (16, "u2"), (16, "i2"), (32, "u4"), (32, "i4"), (32, "f4")],
)
def test_tiff_runs_from_black_to_white(folder, bits, kind, white_is_zero):
    options = {"bitspersample": 12} if bits == 12 else {"compression": "lzw", "byteorder": ">"}
    samples = GREY.astype(kind) if kind == "f4" else whole(bits, kind)
    path = tiff(folder, samples, photometric=int(not white_is_zero), **options)
    assert seen(path) == pytest.approx(abs(white_is_zero - GREY), abs=max(2.0**-bits, 1e-7))


@pytest.mark.parallel
def test_signed_image_says_how_it_is_scaled(folder):
    with pytest.warns(ldg.TrustWarning, match="-32768 is read as 0 and 32767 as 1"):
        seen(tiff(folder, whole(16, "i2")))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_turned_images_stand_as_a_viewer_shows_them(folder, orientation):
    plain, exif = Image.fromarray(whole(8, "u1")), Image.Exif()
    exif[274] = plain.getexif()[274] = orientation
    shown = np.array(ImageOps.exif_transpose(plain)) / 255
    for bits, kind in ((8, "u1"), (16, "u2")):
        path = tiff(folder, whole(bits, kind), extratags=[(274, "H", 1, orientation)])
        Image.fromarray(whole(bits, kind)).save(folder / "a.png", exif=exif)
        assert seen(path) == pytest.approx(shown, abs=2e-3)
        assert seen(folder / "a.png") == pytest.approx(shown, abs=2e-3)


def test_deep_colours_keep_their_digits(folder):
    colours = whole(16, "u2", np.dstack([GREY, GREY / 2, 1 - GREY]))
    # The weights are those of ITU-R BT.601.
    right = pytest.approx(colours @ [0.299, 0.587, 0.114] / 65535)
    opaque = np.dstack([colours, 0 * colours[..., 0] + 65535])
    assert seen(write_on_root(folder / "a.png", bytes(png_encode(opaque)))) == right
    assert seen(tiff(folder, colours, photometric="rgb")) == right
    planes = colours.transpose(2, 0, 1)
    assert seen(tiff(folder, planes, photometric="rgb", planarconfig="separate")) == right


@pytest.mark.parametrize("transparent", [True, False])
def test_transparent_level_of_a_deep_png(folder, transparent):
    samples = whole(16, "u2")
    content = bytes(png_encode(samples))
    chunk = b"tRNS" + struct.pack(">H", samples[1, 1] if transparent else 0)
    # A PNG's signature and header take 33 bytes.
    content = content[:33] + struct.pack(">I6sI", 2, chunk, zlib.crc32(chunk)) + content[33:]
    if transparent:
        with pytest.raises(ldg.InputError, match="transparent"):
            seen(write_on_root(folder / "a.png", content))
    else:
        assert seen(write_on_root(folder / "a.png", content)) == pytest.approx(GREY, abs=1e-5)


def test_pgm_with_its_own_white(folder):
    content = b"P5 4 3 4095\n" + whole(12, ">u2").tobytes()
    assert seen(write_on_root(folder / "a.pgm", content)) == pytest.approx(GREY, abs=2e-4)


@pytest.mark.parametrize("kind", ["u1", "u2"])
@pytest.mark.parametrize("suffix", ["pgm", "png", "tif"])
def test_image_that_is_cut_short_is_bad_input(folder, suffix, kind):
    path = folder / f"a.{suffix}"
    Image.fromarray(np.random.default_rng(0).integers(255, size=(40, 40)).astype(kind)).save(path)
    content = path.read_bytes()
    for length in (0, 5, 30, len(content) // 2):
        with pytest.raises(ldg.InputError, match="cannot be read"):
            seen(write_on_root(path, content[:length]))


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True, "byteorder": ">"},
        {"tile": (16, 16), "compression": "zlib"},
        *({kind: True} for kind in ("ome", "imagej")),
        *({"compression": codec} for codec in ("lerc", "zstd", "png", "jpeg2000")),
    ],
)
def test_kinds_of_tiff(folder, bits, options):
    path = tiff(folder, whole(bits, f"u{bits // 8}"), **options)
    assert seen(path) == pytest.approx(GREY, abs=2.0**-bits)
    content = path.read_bytes()
    for length in range(len(content) - 1, 0, -len(content) // 8):
        with pytest.raises(ldg.InputError, match="cut short"):
            seen(write_on_root(path, content[:length]))


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(
    "options", [{"imagej": True, "truncate": True}, {"truncate": True}, {"ome": True}, {}]
)
def test_stack_is_refused_even_if_it_is_cut_short(folder, bits, options):
    path = tiff(folder, np.array([whole(bits, f"u{bits // 8}")] * 5), **options)
    with pytest.raises(ldg.InputError, match="several frames"):
        seen(path)
    with pytest.raises(ldg.InputError, match=r"several frames|cut short"):
        seen(write_on_root(path, path.read_bytes()[:-20]))


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_thumbnail_is_left_out(folder, first, nested):
    pages = [(whole(8, "u1"), 0), (whole(8, "u1")[::2, ::2], 1)]
    (one, kind), (other, other_kind) = reversed(pages) if first else pages
    with tifffile.TiffWriter(folder / "a.tif") as file:
        file.write(one, subfiletype=kind, subifds=int(nested))
        file.write(other, subfiletype=other_kind)
    assert seen(folder / "a.tif") == pytest.approx(GREY, abs=2e-3)


def test_thumbnail_that_is_not_marked_gets_a_warning(folder):
    image = Image.fromarray(whole(8, "u1"))
    image.save(folder / "a.tif", save_all=True, append_images=[image.resize((2, 2))])
    with pytest.warns(ldg.TrustWarning, match="taken for thumbnails"):
        assert seen(folder / "a.tif") == pytest.approx(GREY, abs=2e-3)


@pytest.mark.parametrize("mode", ["1", "P", "RGB", "RGBA", "CMYK"])
def test_shallow_tiff_is_read_as_pillow_shows_it(folder, mode):
    image = Image.fromarray(whole(8, "u1", np.dstack([GREY, GREY / 2, 1 - GREY]))).convert(mode)
    image.save(folder / "a.tif", compression="tiff_lzw")
    assert (seen(folder / "a.tif") == np.array(image.convert("RGB").convert("L")) / 255).all()


@pytest.mark.parametrize("package", ["imagecodecs", "tifffile"])
def test_missing_package_is_named(folder, package, monkeypatch):
    path = tiff(folder, whole(16, "u2"), compression="lerc")
    for name in [name for name in sys.modules if name.startswith("tifffile")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ldg.SetupError, match=f"install the package {package}"):
        seen(path)


def test_unknown_codec_is_no_damage(folder):
    path = tiff(folder, whole(8, "u1"))
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(12345)
    with pytest.raises(ldg.InputError, match="encoding is not supported"):
        seen(path)
