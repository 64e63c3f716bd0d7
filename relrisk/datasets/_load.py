"""Each call reads a fresh copy, from the package's own files."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files("relrisk.datasets").joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def titanic() -> pd.DataFrame:
    """Passengers of the Titanic.

    The ``titanic3`` data, compiled by Thomas Cason (Vanderbilt University), as in R's carData.

    Returns
    -------
    DataFrame
        ``died``; ``class``, 1st, 2nd or 3rd; ``sex``; ``age`` in years, missing for 263.

    Examples
    --------
    >>> relrisk.datasets.titanic().shape
    (1309, 4)
    """
    return _read("titanic")


def nhefs() -> pd.DataFrame:
    """Smokers in the NHANES I Epidemiologic Follow-up Study.

    From the CDC, as prepared by Hernán and Robins for *Causal Inference: What If*, by way of the
    causaldata package.

    Returns
    -------
    DataFrame
        ``death`` by 1992; ``qsmk``, quit smoking by 1982; ``sex``, 1 for female; ``race``, 1 for
        not white; ``age``, ``wt71`` (kg), ``smokeintensity`` (a day) and ``smokeyrs`` in 1971;
        ``education``, 1 to 5; ``exercise`` and ``active``, 0 (most) to 2; ``wt82_71``, the change
        in weight, missing for 63.

    Examples
    --------
    >>> relrisk.datasets.nhefs().shape
    (1629, 12)
    """
    return _read("nhefs")


def wilms() -> pd.DataFrame:
    """Children in the National Wilms Tumor Study.

    Breslow and Chatterjee (1999), *Applied Statistics* 48:457; ``nwtco`` in R's survival.

    Returns
    -------
    DataFrame
        ``id``; ``relapse``; ``unfavourable`` central histology; ``stage``, 1 to 4;
        ``age_months``; ``subcohort``, a random sample of the cohort.

    Examples
    --------
    >>> relrisk.datasets.wilms().shape
    (4028, 6)
    """
    return _read("wilms")


def bcg() -> pd.DataFrame:
    """Thirteen trials of the BCG vaccine, a row for each arm.

    Colditz et al. (1994), *JAMA* 271:698; from R's metadat.

    Returns
    -------
    DataFrame
        ``trial``; ``latitude``; ``vaccinated``; ``cases`` and ``noncases`` of tuberculosis.

    Examples
    --------
    >>> relrisk.datasets.bcg().shape
    (26, 5)
    """
    return _read("bcg")


def esoph() -> pd.DataFrame:
    """The Ille-et-Vilaine case-control study of oesophageal cancer.

    Breslow and Day (1980); R's ``esoph``, with a row for each person.

    Returns
    -------
    DataFrame
        ``case``; ``age_group``, 0 to 5; ``alcohol``, 0 to 3, where 2 and 3 are 80 g a day or
        more; ``tobacco``, 0 to 3.

    Examples
    --------
    >>> relrisk.datasets.esoph().shape
    (975, 4)
    """
    return _read("esoph")


def infert() -> pd.DataFrame:
    """A matched case-control study of infertility.

    Trichopoulos et al. (1976), *Br J Obstet Gynaecol* 83:645; R's ``infert``.

    Returns
    -------
    DataFrame
        ``case``; ``stratum``, the matched set; earlier ``spontaneous`` and ``induced``
        abortions, where 2 is two or more.

    Examples
    --------
    >>> relrisk.datasets.infert().shape
    (248, 4)
    """
    return _read("infert")


def nhanes() -> pd.DataFrame:
    """High cholesterol in NHANES 2009-2010, with the survey's design.

    From the CDC, as in R's survey.

    Returns
    -------
    DataFrame
        ``high_cholesterol``, missing for 745; ``female``; ``age_group``; ``race``; ``stratum``;
        ``psu``, numbered within the stratum; ``weight``.

    Examples
    --------
    >>> relrisk.datasets.nhanes().shape
    (8591, 7)
    """
    return _read("nhanes")


def colon() -> pd.DataFrame:
    """Patients in a randomized trial of adjuvant therapy for colon cancer.

    Moertel et al. (1990), *New England Journal of Medicine* 322:352; ``colon`` in R's survival.

    Returns
    -------
    DataFrame
        ``died`` at ``days``, where 0 means censored; the ``arm``; ``male``; ``age``;
        ``obstruction`` of the colon; positive lymph ``nodes``, missing for 18; ``over_4_nodes``;
        ``extent`` of local spread, 1 to 4.

    Examples
    --------
    >>> relrisk.datasets.colon().shape
    (929, 9)
    """
    return _read("colon")


def mgus() -> pd.DataFrame:
    """A cohort with monoclonal gammopathy, in which death competes with progression.

    Kyle et al. (2002), *New England Journal of Medicine* 346:564; ``mgus2`` in R's survival.

    Returns
    -------
    DataFrame
        ``status`` (progression, death or censored) at ``months``; ``sex``; ``age``; ``m_spike``
        in g/dL, missing for 11.

    Examples
    --------
    >>> relrisk.datasets.mgus().shape
    (1384, 5)
    """
    return _read("mgus")


def flchain() -> pd.DataFrame:
    """Residents of Olmsted County whose serum free light chains were measured.

    Dispenzieri et al. (2012), *Mayo Clinic Proceedings* 87:517; ``flchain`` in R's survival.

    Returns
    -------
    DataFrame
        ``died`` at ``days``, where 0 means censored; ``flc``, the sum of kappa and lambda chains;
        ``top_decile`` of that sum; ``age``; ``sex``.

    Examples
    --------
    >>> relrisk.datasets.flchain().shape
    (7874, 6)
    """
    return _read("flchain")


def respiratory() -> pd.DataFrame:
    """Visits of the patients in a two-centre trial of a treatment for respiratory illness.

    Koch et al. (1990), in *Statistical Methodology in the Pharmaceutical Sciences*;
    ``respiratory`` in R's geepack.

    Returns
    -------
    DataFrame
        ``good`` status at each ``visit`` of a ``patient``; ``active`` treatment; ``baseline``
        status; ``age``.

    Examples
    --------
    >>> relrisk.datasets.respiratory().shape
    (444, 6)
    """
    return _read("respiratory")


def schools() -> pd.DataFrame:
    """A cluster sample of California's schools, drawn by district.

    From California's Academic Performance Index of 2000; ``apiclus1`` in R's survey.

    Returns
    -------
    DataFrame
        Whether the school ``met`` its growth target; ``elementary``; ``meals``, the percentage of
        pupils with subsidized meals; and the design: ``district``, ``weight`` and the number of
        ``districts`` in the population.

    Examples
    --------
    >>> relrisk.datasets.schools().shape
    (183, 6)
    """
    return _read("schools")
