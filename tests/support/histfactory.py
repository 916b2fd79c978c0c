"""A small simulated HistFactory model, written to a folder as people lay it out."""

import hist
import numpy as np
import uproot

TOP = """\
<!DOCTYPE Combination SYSTEM 'HistFactorySchema.dtd'>
<Combination OutputFilePrefix="./results/search">
  <Input>./config/SR.xml</Input>
  <!-- The nominal fit. -->
  <Measurement Name="nominal" Lumi="1." LumiRelErr="0.02">
    <POI>xsec</POI>
    <ParamSetting Const="True">Lumi</ParamSetting>
  </Measurement>
</Combination>
"""
CHANNEL = """\
<!DOCTYPE Channel SYSTEM 'HistFactorySchema.dtd'>
<Channel Name="SR" InputFile="./data/h.root" HistoPath="SR/">
  <Data HistoName="data"/>
  <StatErrorConfig RelErrorThreshold="0.05" ConstraintType="Poisson"/>
  <Sample Name="signal" HistoName="signal">
    <NormFactor Name="xsec" Val="1" Low="0." High="30."/>
  </Sample>
  <Sample Name="top" HistoName="top" NormalizeByTheory="True">
    <StatError Activate="True"/>
    <OverallSys Name="theory" High="1.2" Low="0.9"/>
    <HistoSys Name="jes" HistoNameHigh="top_up" HistoNameLow="top_down"/>
  </Sample>
</Channel>
"""
HISTOGRAMS = {
    "data": [55, 12],
    "signal": [2, 4],
    "top": ([50, 4], [1, 4]),
    "top_up": [53, 5],
    "top_down": [48, 3.5],
    "errors": [0.1, 0.3],
}


def write_model(folder, top=TOP, channel=CHANNEL, histograms=()):
    """Returns the top-level file. A histogram is its values, or those and its variances."""
    for name in ("config", "data"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    with uproot.recreate(folder / "data/h.root") as file:
        for name, given in (HISTOGRAMS | dict(histograms)).items():
            values, variances = given if isinstance(given, tuple) else (given, given)
            h = hist.Hist(*(hist.axis.Regular(size, 0, size) for size in np.shape(values)), storage="weight")
            h[...] = np.stack([values, variances], axis=-1)
            file[f"SR/{name}"] = h
    for name, text in (("SR.xml", channel), ("search.xml", top)):
        (folder / "config" / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "config/search.xml"
