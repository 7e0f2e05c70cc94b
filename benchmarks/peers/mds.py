"""Fills the last column of a CSV file by marginal distribution sampling, and prints it as JSON."""

import json
import sys

import hesseflux
import pandas as pd

if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True)
    table = table.rename(columns={"Rg": "SW_IN", "Tair": "TA"}).drop(columns="Tsoil")
    filled = hesseflux.gapfill(table.fillna(-9999.0), undef=-9999.0)[0]
    print(json.dumps({"filled": filled.iloc[:, -1].tolist()}))
