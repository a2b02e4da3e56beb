"""Messages in the command line's own terms: flags, and no Python."""

import re

_VALUED = "delays rank eofs method standardize missing weights dim realizations gap powers seasonal"
_VALUED += " steps members seed"
_OPTION = f"({'|'.join(_VALUED.split())})"
_SWITCH = "(deseasonalize|detrend|whiten|center|progress)"
_PYTHON_CALL = r"(data\.|weights\.|pandas\.|xarray\.|astype|convert_cal)[\w.]*(\(.*?\))?(?<!\.)"

# In order: cures that are Python calls, then arguments, then the options that sentences name.
_PHRASES = (
    (r"with drop_duplicates\(\)", "with --drop-duplicates"),
    (r"with model\.gram\.scan\(\)", "with --delays and --rank"),
    (r"with data\.where\(np\.isfinite\(data\)\)", "in the file"),
    (r"to NaN with data\.where\(.*?\)(?=[.,])", "to the file's _FillValue"),
    (rf"(,? for example)? with {_PYTHON_CALL}", " in the file"),
    (r"pass a DataArray of areas( as weights)?", "name a variable of areas with --weights"),
    (r"a DataArray of areas or None", "or a variable of areas"),
    (r" If it is not, open its file with mask_and_scale=True\.", ""),
    (r"The dual's delays must", "--dual-delays must"),
    (r"the dual's powers", "--powers"),
    (rf"\b{_SWITCH}=True", r"--\1"),
    (rf"\b{_SWITCH}=False", r"--no-\1"),
    (rf"""(?<![\w'"/-]){_OPTION}=(["'])(.*?)\2""", r"--\1 \3"),
    (rf"""(?<![\w'"/-]){_OPTION}=(?=[\w-])""", r"--\1 "),
    (rf"""(?<![\w'"/-]){_OPTION}=""", r"--\1"),
    (rf"^({_OPTION[1:-1]}|{_SWITCH[1:-1]})(?= (must|needs|has|does))", r"--\1"),
    (r"(?<=, or )None(?=;)", "none"),
    (r"(?<= or )False(?=;)", "false"),
)


def in_flags(message: str) -> str:
    for pattern, replacement in _PHRASES:
        message = re.sub(pattern, replacement, message)
    return message
