import pytest

from nwbcomp.io.formats.filtering import describe_lowpass, lowpass_in


@pytest.mark.parametrize(
    ("text", "hertz"),
    [
        ("10 kHz", 1e4),
        ("Bessel 2,9 kHz", 2900),
        ("low-pass at 10,000 Hz", 1e4),
        ("Sampled at 20 kHz and filtered at 5 kHz.", 5e3),
        ("50 kHz sampling rate, 10-kHz low-pass", 1e4),
        ("High-pass: 300 Hz; low-pass: 6 kHz", 6e3),
        ("0.1 Hz - 3 kHz", 3e3),
        (describe_lowpass(2400.0), 2400),
        ("digitized at 20 kHz", None),
        ("2 kHz or 10 kHz", None),
        ("50 Hz notch", None),
        ("none", None),
        ("", None),
    ],
)
def test_the_corner_in_a_description(text, hertz):
    assert lowpass_in(text) == hertz
