"""Builders of FITS files in the formats of X-ray missions, and a reader of smooth curves."""

import gzip

import numpy as np
from astropy.io import fits
from astropy.table import Table

from spreadlayer.sweep.observations.readers.lightcurves import open_observation

STEP = 1 / 8192


def read_lightcurves(path, **options):
    with open_observation(path, method="smooth", **options) as observation:
        return observation.curves


def build_gti_hdu(*intervals, name="GTI", **keywords):
    hdu = fits.table_to_hdu(Table(rows=np.array(intervals, float), names=["START", "STOP"]))
    hdu.header.update(EXTNAME=name, **keywords)
    return hdu


def write_fits(path, columns, *extensions, **keywords):
    """Write a table and other extensions; gzipped if the name ends in .gz."""
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update(keywords)
    uncompressed_path = path.with_suffix(".plain")
    fits.HDUList([fits.PrimaryHDU(), hdu, *extensions]).writeto(uncompressed_path, overwrite=True)
    data = uncompressed_path.read_bytes()
    path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
    return path


def generate_arrival_times(rng, counts):
    """Return an arrival time in s for each photon, uniformly distributed within its bin."""
    bins = np.repeat(np.arange(len(counts)), counts.astype(int))
    return np.sort(bins + rng.uniform(0.01, 0.99, len(bins))) * STEP
