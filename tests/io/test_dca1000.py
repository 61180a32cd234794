import numpy as np
import pytest

from torchsbl import Chirp
from torchsbl.io import CaptureWarning, load_capture, save_capture

pytestmark = pytest.mark.filterwarnings("error::torchsbl.io.CaptureWarning")

PROFILE = """% Created for SDK ver:03.05
sensorStop
dfeDataOutputMode 1
channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 77 30 7 62 0 0 60 1 16 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 4
frameCfg 0 1 6 3 100 1 0
lvdsStreamCfg -1 0 1 0
sensorStart
"""
BOARD = {"tx_offsets": [0, 2]}


def frames(*shape):
    return np.random.default_rng(0).integers(-2048, 2048, (*shape, 2)) @ [1, 1j]


ADC = frames(3, 6, 2, 4, 16)


def words(adc, lanes=2, swapped=True):
    """Word by word, as the card writes them."""
    stream = []
    for chirp in adc.reshape(-1, *adc.shape[-2:]):
        for group in chirp.T if lanes == 4 else [rx[n : n + 2] for rx in chirp for n in range(0, len(rx), 2)]:
            stream += [*group.imag, *group.real] if swapped else [*group.real, *group.imag]
    return np.array(stream, "<i2")


@pytest.fixture
def record(tmp_path):
    def write(stream, old="", new=""):
        assert old in PROFILE
        (tmp_path / "run.cfg").write_text(PROFILE.replace(old, new))
        stream.tofile(tmp_path / "run.bin")
        return tmp_path / "run.bin"

    return write


@pytest.mark.parametrize("lanes", [2, 4])
@pytest.mark.parametrize("swapped", [False, True])
def test_each_lane_layout_and_iq_order(record, lanes, swapped):
    path = record(words(ADC, lanes, swapped), "-1 0 1 1 1", f"-1 0 {swapped:d} {lanes == 2:d} 1")
    adc = load_capture(path, BOARD).adc
    assert adc.shape == ADC.shape
    np.testing.assert_array_equal(adc[1:], ADC[1:])
    np.testing.assert_array_equal(np.stack(list(adc)), ADC)


def test_twelve_bit_words_get_their_sign_back(record):
    capture = load_capture(record(words(ADC) & 0xFFF, "adcCfg 2", "adcCfg 0"), BOARD)
    np.testing.assert_array_equal(capture.adc[:], ADC)


def test_the_profile_gives_the_radar(record, tmp_path):
    with pytest.warns(CaptureWarning, match=r"tx_offsets \[0, 2\] are assumed"):
        save_capture(tmp_path / "run.npz", load_capture(record(words(ADC))))
    capture = load_capture(tmp_path / "run.npz")
    assert capture.radar.carrier == pytest.approx(77e9 + 60e12 * (7e-6 + 7.5 / 2.5e6), rel=1e-12)
    assert capture.radar.waveform.interval == pytest.approx(92e-6)
    assert capture.chirp == Chirp(60e12, 2.5e6) and capture.radar.monostatic
    np.testing.assert_array_equal(capture.adc, ADC)


def test_transmitters_are_listed_in_firing_order(record):
    path = record(words(frames(3, 6, 3, 4, 16)), "frameCfg 0 1", "chirpCfg 2 2 0 0 0 0 0 2\nframeCfg 0 2")
    with pytest.warns(CaptureWarning, match="assumed"):
        assert load_capture(path).radar.tx.offsets.tolist() == [[0, 0], [2, 0], [1, 0.5]]
    assert load_capture(record(words(ADC), "0 0 0 0 4", "0 0 0 0 1")).adc.shape == (3, 12, 1, 4, 16)


def test_a_recording_far_past_the_size_limit_stays_on_disk(record):
    path = record(words(ADC), "6 3 100", "6 0 100")
    with path.open("r+b") as stream:
        stream.truncate(2 * 10**6 * 4 * ADC[0].size)
    adc = load_capture(path, BOARD).adc
    assert len(adc) == 2 * 10**6 and not adc[-1].any()
    path.unlink()


def test_a_part_frame_is_an_error_unless_the_board_was_stopped_by_hand(record):
    with pytest.raises(ValueError, match="must hold whole frames .* truncated"):
        load_capture(record(words(ADC)[:-8]), BOARD)
    with pytest.warns(CaptureWarning, match="short of a frame"):
        assert len(load_capture(record(words(ADC)[:-8], "6 3 100", "6 0 100"), BOARD).adc) == 2


def test_exchanged_i_and_q_are_noticed_and_can_be_set(record):
    tone = np.broadcast_to(1000 * np.exp(2j * np.pi * 2.5 * np.arange(16) / 16), ADC.shape).round()
    path = record(words(tone, swapped=False))
    with pytest.warns(CaptureWarning, match="I and Q were exchanged"):
        load_capture(path, BOARD)
    np.testing.assert_array_equal(load_capture(path, BOARD | {"iq_swap": False}).adc[:], tone)


def test_a_profile_of_another_name(record, tmp_path):
    path = record(words(ADC)).rename(tmp_path / "adc_data.bin")
    with pytest.warns(CaptureWarning, match="run.cfg is taken as the profile"):
        load_capture(path, BOARD)
    (tmp_path / "other.cfg").touch()
    with pytest.raises(ValueError, match="needs one .cfg profile, got 2"):
        load_capture(path, BOARD)
    assert len(load_capture(path, [tmp_path / "run.cfg", BOARD]).adc) == 3


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("adcCfg 2 1", "adcCfg 2 0", "adcCfg .* complex samples"),
        ("-1 0 1 0", "-1 1 1 0", "lvdsStreamCfg .* ADC data alone"),
        ("Mode 1", "Mode 3", "plain frames"),
        ("0 0 0 0 4", "0 0 0 0 5", "one transmitter at a time, got 1 1 0 0 0 0 0 5"),
        ("0 0 0 0 4", "0 1 0 0 4", "all chirps alike"),
        ("frameCfg 0 1", "frameCfg 0 2", "define chirp 2"),
        ("channelCfg 15", "channelCfg 7", "must enable 4 receivers, or 1 or 2"),
        ("profileCfg 0", "profileCfg 1", "define number 0"),
        ("profileCfg", "% profileCfg", "profileCfg is required"),
        ("0 77 30", "0 77,5 30", "profileCfg on line 7"),
        ("0 0 60 1", "0 0 -60 1", "positive"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(record, old, new, message):
    with pytest.raises(ValueError, match=message):
        load_capture(record(words(ADC), old, new), BOARD)
