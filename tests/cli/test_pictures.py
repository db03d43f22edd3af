import json

import cv2
import numpy as np
import pytest
from PIL import Image
from vision import scenes

from manilr.cli import main
from manilr.io.images import read_picture, write_picture
from manilr.io.video import Footage


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    monkeypatch.chdir(tmp_path)


def save(pictures):
    for k, picture in enumerate(pictures, 1):
        write_picture(f"in/{k}.png", picture)


def facts(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("dtype, scale", [("u1", 1), ("u2", 257)])
def test_background_of_a_folder_and_then_of_a_video(capsys, dtype, scale):
    frames, truth, scene = scenes.traffic(25)
    save(frames.astype(dtype) * scale)
    assert facts(capsys, "background in -o out --fps 12.5")["frames"] == 25
    assert np.abs(read_picture("out/background.png").pixels / scale - scene).mean() < 1
    assert scenes.f_measure(np.array(list(Footage("out/mask.mp4")))[..., 0] > 127, truth) > 0.95
    again = facts(capsys, "background out/background.mp4 -o again")
    assert (again["fps"], again["width"], again["height"], again["moving"]) == (12.5, 96, 64, 0)


@pytest.mark.parametrize("flags", ["", "--mask known.png", "--mask holes.png --invert-mask"])
def test_restore_by_transparency_or_by_a_mask(capsys, flags):
    truth = scenes.photograph("flower", (60, 40))
    known = np.random.default_rng(0).random((40, 60)) > 0.2
    write_picture("a.png", truth * known[..., None], None if flags else known * np.uint8(255))
    Image.fromarray(known).save("known.png")
    Image.fromarray(~known).save("holes.png")
    assert facts(capsys, f"restore a.png -o b.png {flags}")["missing"] == np.mean(~known)
    assert scenes.psnr(np.array(Image.open("b.png")), truth) > 30


def test_restore_a_stack(capsys):
    frames, _, scene = scenes.traffic(12)
    save(frames)
    facts(capsys, "restore in -o out --robust")
    assert scenes.psnr(read_picture("out/10.png").pixels, scene) > 35


def test_hdr_writes_radiance_and_a_picture(capsys):
    images, radiance = scenes.exposures([1 / 8, 1 / 2, 2])
    save(images)
    assert facts(capsys, "hdr in -o a.hdr --times 1/8,0.5,2")["times_from"] == "given"
    assert scenes.log_error(cv2.imread("a.hdr", cv2.IMREAD_UNCHANGED)[..., ::-1], radiance) < 0.06
    assert np.shape(Image.open("a.png")) == radiance.shape
    assert facts(capsys, "hdr in -o a.hdr")["times_from"] == "estimated"


def test_hdr_reads_exif(capsys, data_dir):
    found = facts(capsys, f"hdr {data_dir / 'hdr/room'} -o a.hdr")
    assert (found["times_from"], found["exposure_times"][:2]) == ("EXIF", [2, 0.5])


def test_align_writes_pictures_and_transforms(capsys, tmp_path):
    views, truth = scenes.warped_views(4, 96)
    save(views)
    written = facts(capsys, "align in -o out")["files"]
    assert {tmp_path / name for name in written} == set(tmp_path.glob("out/**/*.*"))
    found = [x["transform"] for x in json.loads((tmp_path / "out/transforms.json").read_text())]
    assert scenes.corner_errors(np.array(found), truth, 96).max() < 0.2
    first, last = (read_picture(f"out/aligned/{k}.png").pixels.astype(int) for k in (1, 4))
    assert np.median(np.abs(first - last)) < 3


def test_align_names_a_stray_picture_and_takes_a_start_for_it(capsys, tmp_path):
    photo = scenes.photograph(size=(200, 134), grey=True)
    save([photo[50:114, x : x + width] for x, width in [(20, 64), (22, 66), (19, 64), (80, 64)]])
    line = "align in -o out --transform translation"
    assert main(line.split()) == 0
    assert "4.png (score 0.0" in capsys.readouterr().err
    record = json.loads((tmp_path / "out/transforms.json").read_text())
    record[3]["transform"] = [[1, 0, -30], [0, 1, 0], [0, 0, 1]]
    save([photo[50:114, x : x + width] for x, width in [(20, 64), (22, 66), (19, 64), (48, 64)]])
    (tmp_path / "start.json").write_text(json.dumps(record[::-1]))
    found = facts(capsys, f"{line} --initial start.json --region 30,4,32,56")["transforms"]
    assert min(entry["score"] for entry in found) > 0.8
    assert found[0]["transform"][0][2] - found[3]["transform"][0][2] == pytest.approx(28, abs=0.1)


@pytest.mark.parametrize(
    "line, message",
    [
        ("background nowhere.mp4 -o out", "No such file"),
        ("background in/1.png -o out", "at least 2"),
        ("background in -o out --fps fast", "--fps"),
        ("background in -o out --sensitivity 0", "sensitivity"),
        ("restore in/1.png -o out.png", "No pixel is marked"),
        ("restore in/1.png -o in/1.png --robust", "would replace an input"),
        ("restore in/1.png -o out.doc --robust", "must end in"),
        ("restore in/1.png -o out.png --mask small.png", "small.png is 4 x 3"),
        ("hdr in -o in/1.hdr", "would replace an input"),
        ("hdr in -o a.tif --picture a.tif", "would replace another output"),
        ("restore in/1.png -o out.png --invert-mask --robust", "needs a --mask"),
        ("restore in -o small.png --robust", "takes a folder"),
        ("background in -o small.png", "takes a folder"),
        ("align in -o small.png", "takes a folder"),
        ("hdr in -o out.jpg", ".hdr"),
        ("hdr in -o out.hdr --times 1,2,3", "2 images, but 3"),
        ("align in small.png -o out", "small.png is 4 x 3"),
        ("align in -o out --region face", "X,Y,WIDTH,HEIGHT"),
        ("align in -o out --region small.png", "mask of the common frame of 96 x 64"),
        ("align in -o out --initial small.png", "JSON list"),
        ("align in -o out --transform bent", "affine"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(capsys, tmp_path, line, message):
    save(scenes.traffic(2)[0])
    write_picture("small.png", np.zeros((3, 4), np.uint8))
    before = set(tmp_path.rglob("*"))
    assert main(line.split()) in (1, 2)
    assert message in capsys.readouterr().err
    assert set(tmp_path.rglob("*")) == before
