"""One table of sources, written in every form that the reader has to take."""

import datetime
import gzip

import h5py
import numpy as np
import openpyxl
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table

FORMS = {}


class Sources:
    """Seeded sources, one of them just south of the equator, and their cells as text."""

    def __init__(self, seed, size=5):
        rng = np.random.default_rng(seed)
        dec = np.append(-0.5123, rng.uniform(-85, 85, size - 1))
        self.sky = SkyCoord(rng.uniform(30, 355, size), dec, unit="deg")
        self.rm, self.err = rng.normal(0, 99, size).round(2), rng.uniform(1, 9, size).round(2)
        self.names = [f"Source{k}" for k in range(size)]
        self.ra, self.dec = self.sky.ra.deg, self.sky.dec.deg
        self.l, self.b = self.sky.galactic.l.deg, self.sky.galactic.b.deg
        self.old = self.sky.galactic.fk4
        self.hms = self.sky.ra.to_string("hourangle", sep=":", pad=True, precision=4)
        self.dms = self.sky.dec.to_string(sep=":", pad=True, alwayssign=True, precision=3)

    def table(self, **position):
        position = position or {"ra": self.ra, "dec": self.dec}
        return Table({"name": self.names, **position, "rm": self.rm, "rm_err": self.err})

    def b1950(self):
        return self.table(ra=self.old.ra.deg, dec=self.old.dec.deg)

    def rows(self, pattern):
        keys = "names", "ra", "dec", "l", "b", "hms", "dms", "rm", "err"
        columns = {key: getattr(self, key) for key in keys}
        columns |= {"ra50": self.old.ra.deg, "dec50": self.old.dec.deg}
        columns["last_digits"] = [round(100 * error) for error in self.err]
        for mark, name in (" ", "spaced"), (",", "parted"):
            for key in "hms", "dms":
                columns[f"{name}_{key}"] = [cell.replace(":", mark) for cell in columns[key]]
        rows = zip(*columns.values(), strict=True)
        return "".join(
            pattern.format(k=k, **dict(zip(columns, row, strict=True))) + "\n"
            for k, row in enumerate(rows, 1)
        )


DELUXE = r"""\begin{deluxetable}{lccc}
\tablecaption{RMs of 5 sources, 2 fields} % 1 & 2 & 3 & 4 \\
\tablehead{\colhead{Name} & \colhead{$l$} & \colhead{$b$} & \colhead{RM\tablenotemark{a}} \\
\colhead{} & \colhead{($^\circ$)} & \colhead{(deg)} & \colhead{($\mathrm{rad\,m^{-2}}$)} \\
\colhead{(1)} & \colhead{(2)} & \colhead{(3)} & \colhead{(4)}}
\startdata
"""
TABULAR = r"""\documentclass{article}
\begin{tabular}{l rrr rrr r@{$\pm$}l}
\toprule
Name & \multicolumn{3}{c}{$\alpha$ (J2000)} & \multicolumn{3}{c}{$\delta$ (J2000)} & RM &
$\sigma_{\rm RM}$ \\ \hline
"""

# What comes before the rows, each row, and what comes after them.
TEXTS = {
    "psrcat names": ("RAJ,DECJ,RM,RM_ERR\n", "{hms},{dms},{rm},{err}"),
    "psrcat listing": (
        f"{'-' * 50}\n#     PSRJ             Gl          Gb          RM   RM_ERR\n"
        f"                    (deg)       (deg)  (rad m^-2)\n{'-' * 50}\n",
        "{k:<5} {names} {l:12.7f} {b:11.7f} {rm:11} {err:8}",
        "-" * 50,
    ),
    "psrcat listing with errors": (
        f"#     NAME{'Gl':>22}{'Gb':>16}{'RM':>14}\n",
        "{k:<5} {names:9} ref {l:12.7f}   1 {b:11.7f}   2 {rm:9.2f} {last_digits:4} ref",
    ),
    "psrcat csv": (
        "#;PSRJ;;RAJ;;DECJ;;RM;;;\n;;;(hms);;(dms);;(rad m^-2);;;\n",
        "{k};{names};ref;{hms};0.1;{dms};0.2;{rm};{err};ref;",
    ),
    "psrcat database": (
        "#CATALOGUE\n",
        "PSRJ  {names}  ref\nRAJ  {hms}  3  ref\nDECJ  {dms}\n"
        "RM  {rm:.2f}  {last_digits}  ref\n@-----",
    ),
    "rm-tools": (
        "RA,DEC,phiPeakPIchan_rm2,dPhiPeakPIchan_rm2,phiPeakPIfit_rm2,dPhiPeakPIfit_rm2\n",
        "{ra},{dec},1,2,{rm},{err}",
    ),
    "frbcat": ("frb_name,rop_raj,rop_decj,rmp_rm\n", "{names},{hms},{dms},{rm}&plusmn{err}"),
    "tns": ("Name,RA,DEC,RM\n", "{names},{hms},{dms},{rm} ({err}) rad/m2"),
    "hours under degrees": ("RA (deg),Dec (deg),RM,RM_err\n", "{hms},{dms},{rm},{err}"),
    "unit suffixes": ("RA_J2000_deg,Dec_J2000_deg,RM_rad_m2,err\n", "{ra},{dec},{rm},{err}"),
    "merged heading": ("RA,,,Dec,,,RM,e_RM\n", "{parted_hms},{parted_dms},{rm},{err}"),
    "merged with units": (
        "RA,,,Dec,,,RM,,\nh,m,s,d,m,s,rad/m2,,\n",
        "{parted_hms},{parted_dms},{rm},±,{err}",
    ),
    "named parts": (
        "ra_h,ra_m,ra_s,dec_d,dec_m,dec_s,rm,drm\n",
        "{parted_hms},{parted_dms},{rm},{err}",
    ),
    "column numbers": ("Source,l,b,RM,dRM\n1,2,3,4,5\n", "{names},{l},{b},{rm},{err}"),
    "totals": ("id,l,b,RM,dRM\n", "{names},{l},{b},{rm},{err}", "Mean,180.1,2.5,3.5,4.5\n"),
    "plus-minus": ("RA,Dec,RM\n", "{ra},{dec},{rm} ± {err}"),
    "plus-minus heading": ("l;b;RM ± err (rad/m²)\n", "{l};{b};{rm} +/- {err}"),
    "plus-minus in spaces": ("RA Dec RM\n", "{spaced_hms} {spaced_dms} {rm} +/- {err}"),
    "plus-minus between headings": ("l b RM σ_RM\n", "{l} {b} {rm} ± {err}"),
    "two-sided": ("ℓ,b,RM\n", "{l},{b},${rm}^{{+{err}}}_{{-{err}}}$"),
    "one column": ("name,coords,rm,rm_err\n", "{names},{hms} {dms},{rm},{err}"),
    "one spaced column": ("Position\tRM\n", "{spaced_hms} {spaced_dms}\t{rm}±{err}"),
    "one decimal column": ('"(l, b)",rm,rm_err\n', '"({l}, {b})",{rm},{err}'),
    "flattened skycoord": ("c.ra,c.dec,rm,rm_err\n".replace("c.", "sky."), "{ra},{dec},{rm},{err}"),
    "journal": (
        "Table 2\nRotation Measures\n\nSource\tR.A.\tDecl.\tRM\tsigma_RM\t\n"
        "\t(B1950)\t(B1950)\t(rad m^-2)\t(rad m^-2)\t\n(1)\t(2)\t(3)\t(4)\t(5)\t\n",
        "{names}\t{ra50}\t{dec50}\t{rm}^a\t{err}\t",
        "\nNotes. Column 4 is from 2 bands.\n^a Measured in 2019, 2020.\n",
    ),
    "equinox in names": ("RA (1950),Dec (1950),RM,e_RM\n", "{ra50},{dec50},{rm},{err}"),
    "equinox in a comment": ("# Equinox: B1950\nra,dec,rm,rm_err\n", "{ra50},{dec50},{rm},{err}"),
    "equinox in a column": ("ra,dec,equinox,rm,rm_err\n", "{ra50},{dec50},1950,{rm},{err}"),
    "vizier description": (
        "#Column\tRA\t(F9.5)\tRight ascension (B1950)\n#Column\tDE\t(F9.5)\tDeclination (B1950)\n"
        "RA;DE;RM;e_RM\n",
        "{ra50};{dec50};{rm};{err}",
    ),
    "equinox under l and b": ("l,b,rm,rm_err\n(B1950),(B1950),,\n", "{l},{b},{rm},{err}"),
    "galactic in a description": (
        "#Column\tRA\t(F9.5)\tRight ascension of the Galactic or extragalactic source\n"
        "RA;DE;RM;e_RM\n",
        "{ra};{dec};{rm};{err}",
    ),
    "deluxetable": (DELUXE, r"{names} & {l} & ${b}$ & ${rm} \pm {err}$ \\", r"\enddata"),
    "tabular": (
        TABULAR,
        r"{names} & {parted_hms} & {parted_dms} & {rm} & {err} \\",
        r"\bottomrule \end{tabular}",
    ),
}


def _text(top, pattern, bottom=""):
    def write(sources, path):
        rows = sources.rows(pattern)
        path.write_text(top + (rows.replace(",", " & ") if top is TABULAR else rows) + bottom)

    return write


FORMS |= {name: _text(*parts) for name, parts in TEXTS.items()}


def form(write):
    FORMS[write.__name__.replace("_", " ")] = write
    return write


def _with_astropy(kind, position, **options):
    def write(sources, path):
        table = sources.table(**position(sources))
        table["rm"] = table["rm"] * 1e-4 * u.rad / u.cm**2
        table["rm_err"].unit = "rad / m2"
        table.write(str(path), format=kind, **options)

    return write


for _kind, _options in {
    "fits": {},
    "ascii.ecsv": {},
    "parquet": {},
    "hdf5": {"path": "data", "serialize_meta": True},
}.items():
    FORMS[f"{_kind} skycoord"] = _with_astropy(_kind, lambda s: {"at": s.old}, **_options)
    FORMS[f"{_kind} radians"] = _with_astropy(
        _kind, lambda s: {"l": (s.l * u.deg).to("rad"), "b": (s.b * u.deg).to("rad")}, **_options
    )
for _kind in "ascii.latex", "ascii.aastex", "ascii.mrt":
    FORMS[_kind] = lambda s, path, kind=_kind: s.table().write(str(path), format=kind)


def _fits(sources, path, primary=(), cards=(), table=None):
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table or sources.b1950())])
    hdus[0].header.update(primary)
    hdus[1].header.update(cards)
    hdus.writeto(path)


FORMS["fits radesys"] = lambda s, path: _fits(s, path, cards={"RADESYS": "FK4"})
FORMS["fits primary equinox"] = lambda s, path: _fits(s, path, primary={"EQUINOX": 1950.0})
FORMS["fits column equinox"] = lambda s, path: _fits(s, path, cards={"EQUI2": 1950, "EQUI3": 1950})
FORMS["fits epoch of observation"] = lambda s, p: _fits(s, p, (), {"EPOCH": 2016.0}, s.table())


@form
def fits_odd_equinox(sources, path):
    moved = sources.sky.transform_to(SkyCoord(0, 0, unit="deg", frame="fk5", equinox="J1975").frame)
    _fits(sources, path, (), {"RADESYS": "FK5", "EQUINOX": 1975.0}, sources.table(
        ra=moved.ra.deg, dec=moved.dec.deg))  # fmt: skip


@form
def gzipped_fits_with_scaled_and_vector_columns(sources, path):
    table = sources.table()
    table["count"], table["spectrum"] = np.arange(len(table), dtype="u2"), np.ones((len(table), 3))
    table.write(str(path), format="fits")
    path.write_bytes(gzip.compress(path.read_bytes()))


@form
def votable_by_ucd(sources, path):
    table = sources.b1950()
    table.rename_columns(["ra", "dec", "rm"], ["x", "y", "depth"])
    document = votable.from_table(table)
    system = votable.tree.CooSys(ID="old", system="eq_FK4", equinox="B1950")
    document.resources[0].coordinate_systems.append(system)
    ucds = "pos.eq.ra;meta.main", "pos.eq.dec;meta.main", "phys.polarization.rotMeasure"
    for field, ucd in zip(document.get_first_table().fields[1:], ucds, strict=False):
        field.ucd, field.ref = ucd, "old" if ucd.startswith("pos") else None
    document.to_xml(str(path))


@form
def ipac_equinox(sources, path):
    table = sources.b1950()
    table.meta["keywords"] = {"EQUINOX": {"value": "B1950"}}
    table.write(str(path), format="ascii.ipac")


@form
def ecliptic(sources, path):
    position = sources.sky.barycentricmeanecliptic
    sources.table(ELON=position.lon.deg, ELAT=position.lat.deg).write(str(path), format="csv")


@form
def pandas_parquet(sources, path):
    sources.table().to_pandas().astype({"name": "category"}).to_parquet(path)


@form
def hdf5_group(sources, path):
    with h5py.File(path, "w") as file:
        group = file.create_group("catalogue")
        group.update({name: sources.b1950()[name] for name in ("ra", "dec", "rm", "rm_err")})
        group["name"], group.attrs["equinox"] = sources.names, 1950.0
        group["ra"][:], group["ra"].attrs["units"] = sources.old.ra.rad, "rad"


@form
def workbook(sources, path):
    book = openpyxl.Workbook()
    book.active.append(["These are my notes"])
    sheet = book.create_sheet()
    for row in ["My sources"], [], ["RA", "Dec", "RM", "e_RM"], [None, "deg", "rad/m2", "rad/m2"]:
        sheet.append(row)
    for hms, *rest in zip(sources.hms, sources.dec, sources.rm, sources.err, strict=True):
        sheet.append([datetime.time.fromisoformat(hms), *map(float, rest)])
    book.save(path)
