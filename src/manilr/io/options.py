"""The choices that settle how an ambiguous file is read."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Whatever is left unset is worked out from the contents.

    Error messages name each field as the command-line flag of the same name, and `header=False`
    as `--no-header`. A column is chosen by its name or by its position, counted from 1.

    Attributes
    ----------
    missing : tuple of str
        More markers of a missing number, such as "-200" or "none given". Never applied to ids.
    layout : {"long", "wide"}, optional
        Ratings only: one rating a row, or users by items.
    header : bool, optional
        Whether the table's first row names the columns.
    separator : str, optional
        Any text, or "tab" or "space".
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        A workbook's sheet, by name or position.
    variable : str, optional
        The array in a .npz or .mat file, or the file in a zip.
    mask : str, optional
        The array in a .npz or .mat file that is nonzero where `variable` is observed.
    columns : tuple of str
        A log: the user's, the item's and any rating's column. Otherwise: the columns of numbers.
    exclude : tuple of str
        Columns that are not data, even if they hold numbers. A table passes them through.
    """

    missing: tuple[str, ...] = ()
    layout: str | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None
    mask: str | None = None
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("missing", "columns", "exclude"):
            given = getattr(self, name)
            values = [given] if isinstance(given, str | int | float) else given or ()
            object.__setattr__(self, name, tuple(str(value) for value in values))
        for name, allowed in (("layout", ("long", "wide")), ("decimal", (".", ","))):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(f"--{name} takes {allowed[0]!r} or {allowed[1]!r}, not {value!r}.")
        if self.separator is not None and (
            not self.separator or set(self.separator) & set('"\r\n')
        ):
            raise ValueError(f"--separator cannot be {self.separator!r}.")
