"""Reading analysis files, pyhf workspaces and Combine datacards into a Fitter."""
