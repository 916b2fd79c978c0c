"""A signal region and a control region in every format, with any counts in the former."""

import json

import hist
import numpy as np
import uproot

#: Counts of the signal region that each reader would warn of, quote or refuse.
COUNTS = ([3, 0], [3, 1], [2.5, 0], [-1, 4], [np.nan, 1e13], [0, 0])
EDGES = np.arange(3.0)


def histogram(values, overflow=0.0):
    h = hist.Hist(hist.axis.Variable(EDGES, name="x"))
    h[...] = [0, *values, overflow]
    return h


def templates(folder, counts):
    with uproot.recreate(folder / "h.root") as file:
        file["SR/data_obs"], file["CR/data_obs"] = histogram(counts, overflow=counts[1]), histogram([9, 11])
        file["SR/s"], file["SR/b"], file["CR/b"] = histogram([1, 2]), histogram([3, 0]), histogram([10, 10])


def card(folder, counts):
    templates(folder, counts)
    return (
        "shapes * * h.root $CHANNEL/$PROCESS\nbin SR CR\nobservation 3 20\nbin SR SR CR\nprocess s b b\n"
        "process 0 1 1\nrate -1 -1 -1\n"
    )


def counting_card(folder, counts):
    return f"bin SR CR\nobservation {counts[1] - 0.5} 9\nbin SR SR CR\nprocess s b b\nprocess 0 1 1\nrate 1 3 10\n"


def workspace(folder, counts):
    def sample(name, data, *modifiers):
        return {"name": name, "data": data, "modifiers": list(modifiers)}

    mu = {"name": "mu", "type": "normfactor", "data": None}
    config = {"poi": "mu", "parameters": [{"name": "mu", "bounds": [[-5, 5]]}]}
    channels = {"SR": [sample("s", [1, 2], mu), sample("b", [8, 4])], "CR": [sample("b", [10])]}
    return json.dumps(
        {
            "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
            "observations": [{"name": "SR", "data": counts}, {"name": "CR", "data": [9]}],
            "measurements": [{"name": "m", "config": config}],
            "version": "1.0.0",
        }
    )


def table(folder, counts):
    return f"region,data,signal,top,fakes\nSR,{counts[0]},1,30 +- 1,20 +- 1\nCR,9,0,8 +- 1,2 +- 1\ntotal,12,1,38,22\n"


def analysis(folder, counts, extra=""):
    templates(folder, counts)
    return (
        f'[[channel]]\nname = "SR"\nobserved = "h.root:SR/data_obs"\nsignal = [1, 2]\nbackground = [3, 0]\n{extra}\n'
        '[[channel]]\nname = "CR"\nobserved = "h.root:CR/data_obs"\nbackground = [10, 10]\n'
    )


def split_analysis(folder, counts):
    return analysis(folder, counts, "split = true")


def categories(folder, counts):
    axes = (
        hist.axis.StrCategory(["SR", "CR"], name="region"),
        hist.axis.StrCategory(["data", "signal", "b"], name="process"),
    )
    h = hist.Hist(*axes, hist.axis.Variable(EDGES, name="x"), storage="weight")
    h.view()["value"] = h.view()["variance"] = [[counts, [1, 2], [30, 10]], [[9, 11], [0, 0], [10, 10]]]
    h.view()["variance"][:, 1:] = 0
    with uproot.recreate(folder / "h.root") as file:
        file["h"] = h
    return '[[channel]]\nfrom_categories = "h.root:h"\n'


def histfactory(folder, counts):
    templates(folder, counts)
    signal = '<Sample Name="s" HistoName="s"><NormFactor Name="xsec" Val="1" Low="-5" High="5"/></Sample>'
    for name, extra in (("SR", signal), ("CR", "")):
        (folder / f"{name}.xml").write_text(
            f'<Channel Name="{name}" InputFile="h.root" HistoPath="{name}"><Data HistoName="data_obs"/>{extra}'
            '<Sample Name="b" HistoName="b"><StatError Activate="True"/></Sample></Channel>'
        )
    return (
        '<Combination><Input>SR.xml</Input><Input>CR.xml</Input><Measurement Name="m"><POI>xsec</POI></Measurement>'
        "</Combination>"
    )


#: Each writes what its model needs into a folder, and returns the text of the model's file.
WRITERS = (card, counting_card, workspace, table, analysis, split_analysis, categories, histfactory)
