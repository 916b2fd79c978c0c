"""Rows and columns that must not be added to the background."""

import pytest

import hepcount as hc

SIDEWAYS = "region,SR1,SR2\nObserved,12,5\nSignal,2,1\nttbar,8.1 +- 1.2,3 +- 1\nfakes,3 +- 1,1.5 +- 0.5\n"
LATEX = r"""\begin{tabular}{lcc}
\hline region & SR1 & SR2 \\ \hline
Observed & 12 & 5 \\ \hline\hline
Signal & 2 & 1 \\[2pt] % was 3 & 2
ttbar & $8.1 \pm 1.2$ & $3 \pm 1$ \\
% ttbar old & $7.9 \pm 1.4$ & $3 \pm 1$ \\
fakes & $3 \pm 1$ & $1.5 \pm 0.5$ \\ \bottomrule
\end{tabular}
"""
UPRIGHT = "{},data,signal,background,error\n{},12,2,11.1,1\n{},5,1,4.5,1\n"


@pytest.mark.parametrize(
    "text",
    [
        SIDEWAYS + "#ttbar old,7.9 +- 1.4,3 +- 1\n",
        SIDEWAYS + "% ttbar old,7.9 +- 1.4,3 +- 1\n",
        SIDEWAYS.replace("fakes", "#gamma+jets"),
        SIDEWAYS.replace("\n", "\n# ").removesuffix("# "),
        LATEX,
        UPRIGHT.format("region", "#1", "#2") + "#SR3,4,1,3,1\n",
        UPRIGHT.format("mass", 112.5, 117.5),
        UPRIGHT.format("region,mass [GeV]", "a,112.5", "b,117.5"),
        UPRIGHT.format("$y$,$y$ LOW,$y$ HIGH", "0.5,0,1.0", "2.5,2.0,3.0"),
        UPRIGHT.format("region,angle low,angle high", "a,0.5,1.5", "b,1.5,2.5"),
    ],
)
def test_only_the_backgrounds_are_added(load_text, text):
    assert [channel.background[0] for channel in load_text(text).channels] == pytest.approx([11.1, 4.5])


@pytest.mark.parametrize("row", ["of which ttbar dilepton,4 +- 1,2 +- 1", "p0,0.3,0.4", "$p(s=0)$,0.3,0.4"])
def test_parts_and_p_values_are_left_out(load_text, row):
    with pytest.warns(hc.HepcountWarning, match="is taken for no yield"):
        assert load_text(f"{SIDEWAYS}{row}\n").channels[0].background == pytest.approx([11.1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIDEWAYS.replace("ttbar", "Fitted bkg events").replace("fakes", "MC exp. SM events"), "before and after"),
        (SIDEWAYS.replace("ttbar", "top (pre-fit)").replace("fakes", "top (post-fit)"), "before and after"),
        (SIDEWAYS.replace("fakes", "ttbar postfit"), "before and after"),
        (SIDEWAYS.replace("ttbar", "Pre-fit").replace("fakes", "Post-fit"), "before and after"),
        (SIDEWAYS.replace("Signal", "Signal (x100)"), "scaled for display"),
        (SIDEWAYS.replace("Signal", r"Signal $\times 10$"), "scaled for display"),
        (SIDEWAYS + "Total,11.1,4.5\nZ,0.9,0.6\n", "line 7.*'Z' is no part of 'Total'"),
        ("region,data,signal,background,error,Z\nSR,12,2,9.5,1,0.7\n", "column 6: 'Z' is no part of 'background'"),
    ],
)
def test_what_may_count_twice_is_refused(load_text, text, message):
    with pytest.raises(hc.InputError, match=message):
        load_text(text)


def test_a_sum_that_the_data_contradict_is_shown(load_text):
    with pytest.warns(hc.HepcountWarning, match=r"11.1 \(ttbar\) \+ 4.5 \(fakes\) \+ 30 \(prior\) = 45.6.* 17 events"):
        load_text(SIDEWAYS + "prior,20 +- 1,10 +- 1\n")
