"""`tdma-gym suites`, which lists, verifies, exports and builds the frozen suites."""

from pathlib import Path

import click

from tdma_baselines.commands.shared_options import jobs_option
from tdma_baselines.scoring.suites import (
    SUITES,
    Suite,
    build_suite,
    load_suite,
    suite_id,
    verify_suite,
)
from tdma_baselines.scoring.traffic.suites import TrafficSuite, verify_by_listing
from tdma_gym.cli.console import say, table_text
from tdma_gym.cli.flags import GroupedCommand, output_option


@click.command(cls=GroupedCommand)
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--verify", is_flag=True, help="Recompute every stored optimum and bound.")
@output_option(
    "--export", type=Path, metavar="FOLDER", help="Write each network as JSON, for other programs."
)
@output_option(
    "--build",
    type=Path,
    metavar="FOLDER",
    help="Solve each suite anew, and write its file as the package stores it.",
)
@jobs_option
def suites(
    names: tuple[str, ...], verify: bool, export: Path | None, build: Path | None, jobs: int | None
) -> None:
    """List, verify or export the frozen evaluation suites.

    NAME is a suite's id, such as paper-v1. A name with no revision means its -v1. With no NAME,
    all suites are meant.

    \b
    Example:
      tdma-gym suites paper --verify
    """
    chosen = [suite_id(name) for name in names or SUITES]
    if build:
        for name in chosen:
            say(f"Saved {build_suite(name, build, jobs)}")
        return
    header = ["suite", "networks", "proved optimal", "mean gap of best to bound", "checksum"]
    click.echo(table_text(header, [_summary_row(load_suite(name)) for name in chosen]))
    for name in chosen:
        suite = load_suite(name)
        if export:
            suite.export(export / suite.id)
            say(f"Saved {len(suite.networks)} networks in {export / suite.id}")
        if verify:
            _verify(suite, jobs)


def _verify(suite: Suite, jobs: int | None) -> None:
    """Work out a suite's stored values again, and fail with a line for each that is wrong."""
    faults = verify_suite(suite.id, jobs)
    verdict = f"{suite.id}: all {len(suite.networks)} networks verified"
    if isinstance(suite, TrafficSuite):
        listed, wrong = verify_by_listing(suite, jobs)
        faults += wrong
        verdict += f" by exact search, and {listed} by the independent rechecker"
        if listed < len(suite.networks):
            verdict += ": the others have too many choices to list"
    if faults:
        raise click.ClickException("\n".join(faults))
    click.echo(verdict)


def _summary_row(suite: Suite) -> list[str]:
    """Return a suite's row in the listing: its id, size, proved optima, mean gap and checksum."""
    references = suite.references
    gaps = [1 - known.best / known.bound for known in references if known.best is not None]
    mean_gap = f"{sum(gaps) / len(gaps):.3%}" if gaps else "only a bound"
    proved = sum(known.proved for known in references)
    return [suite.id, str(len(references)), str(proved), mean_gap, suite.checksum[:12]]
