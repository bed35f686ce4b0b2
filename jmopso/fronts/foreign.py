"""Files that are not tables of text: each is refused by its name, with the way to export its front."""

import re

_CSV = "save the objectives as CSV"
_NUMPY = 'write them with numpy.savetxt("front.txt", f)'
_PANDAS = 'write the objectives with table.to_csv("front.csv", index=False)'
_MATLAB = (
    "a MATLAB .mat file",
    'in MATLAB, write the objectives with writematrix(F, "front.csv"), a row for each point. '
    "For PlatEMO, F is result{end}.objs",
)
# By how the file begins. The first that fits counts.
_BINARY = {
    rb"MATLAB \d\.\d MAT-file": _MATLAB,
    rb"..\0\0.{8}[\0\x01]\0\0\0[\x02-\x40]\0\0\0[A-Za-z]": _MATLAB,  # version 4 has only its sizes
    rb"Octave-1-[LB]": ("an Octave binary file", 'write the objectives with csvwrite("front.csv", F)'),
    rb"\x89HDF\r\n": ("an HDF5 file", f"open the objectives with h5py, and {_NUMPY}"),
    rb"\x93NUMPY": ("a NumPy .npy file", f"open the objectives with numpy.load, and {_NUMPY}"),
    rb"PK\x03\x04.{26}header\.npy": (
        "a jmopso result",
        f"get table = jmopso.load(path).table(), and {_PANDAS}",
    ),
    rb"PK\x03\x04.{26}[^\0]{1,200}\.npy": (
        "a NumPy .npz file",
        f"open the objectives with numpy.load, and {_NUMPY}",
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a workbook or a zip archive", "save it as CSV, or unpack it"),
    rb"PAR1\x15": ("a Parquet file", f"open it with pandas.read_parquet, and {_PANDAS}"),
    rb"ARROW1\0\0": ("a Feather file", f"open it with pandas.read_feather, and {_PANDAS}"),
    rb"\x80[\x02-\x05]": (
        "a Python pickle",
        f"load the objectives in the program that saved them, and {_NUMPY}",
    ),
    rb"SQLite format 3\0": (
        "an SQLite database",
        f'{_CSV}; for Optuna, with study.trials_dataframe().to_csv("front.csv")',
    ),
    rb"RD[XAB][23]\n|X\n\0\0\0": (
        "an R data file",
        'in R, write the objectives with write.csv(F, "front.csv")',
    ),
    rb"\xac\xed\0\x05": ("a serialised Java object", _CSV),
    rb"%PDF-|\x89PNG|\xff\xd8\xff": ("a PDF or a picture", _CSV),
}


def refuse_binary(data: bytes) -> None:
    for start, (name, cure) in _BINARY.items():
        if re.match(start, data, re.DOTALL):
            raise ValueError(f"this is {name}, not a table of text: {cure}")


def refuse_markup(text: str) -> None:
    """By both ends, since a table may have a line of JSON as its title."""
    start, end = text[:200].lstrip(), text[-200:].rstrip()
    if re.match(r'\{\s*["}]|\[\s*[\[\]{\n]', start) and end.endswith(("]", "}")):
        if '"variables"' in text and '"objectives"' in text and '"constraints"' in text:
            raise ValueError(
                "this is Platypus's JSON, not a table of text: export it with "
                'platypus.save_objectives("front.txt", platypus.load_json(path))'
            )
        raise ValueError(
            f"this is JSON or a nested list, not a table of text: load the objectives, and {_NUMPY}"
        )
    if re.match(r"<[?!a-zA-Z]", start) and end.endswith(">"):
        raise ValueError(f"this is XML or HTML, not a table of text: {_CSV}")
