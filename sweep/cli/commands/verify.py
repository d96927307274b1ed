from pathlib import Path
from typing import Annotated

import typer


def run_command(
    path: Annotated[
        Path, typer.Argument(metavar="FILE.zip", description="A file that `archive` wrote.")
    ],
    tables: Annotated[
        bool, typer.Option(description="Regenerate the tables from the runs, and compare them.")
    ] = True,
) -> None:
    """Check an archive's checksums, and that its tables follow from its runs.

    It names each file that differs, and writes only to a temporary directory.

    Example:
        spreadlayer verify study.zip
    """
    from spreadlayer.sweep.deposit.verify import verify_deposit

    file_count, table_names = verify_deposit(path, check_tables=tables)
    print(f"{path}: all {file_count:,} files match their checksums.")
    if table_names is None:
        print("It has no run files, so its tables were not checked; a sweep regenerates them.")
    elif table_names:
        print(f"Its {len(table_names)} tables were regenerated from its runs, and agree.")
