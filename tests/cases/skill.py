"""The region of El Niño's index."""


def nino34(sst):
    return (abs(sst.lat) < 5) & (sst.lon % 360 > 190) & (sst.lon % 360 < 240)
