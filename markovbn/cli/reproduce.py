"""`markovbn reproduce`: the paper's figures and numbers."""

from pathlib import Path

import click


@click.command("reproduce")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduction",
    show_default=True,
    help="The folder to write to.",
)
@click.option("--full", is_flag=True, help="Use the paper's sample sizes: about ten times as long.")
@click.option(
    "--repeats", type=click.IntRange(min=2), help="Draw at most this many networks a point."
)
@click.option(
    "--sample",
    type=(str, click.IntRange(min=2)),
    multiple=True,
    metavar="EXPERIMENT N",
    help="Draw N networks a point in one experiment, named as in sample_sizes.csv. Repeatable.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="The seed.")
@click.option("--jobs", type=click.IntRange(min=1), help="Worker processes; by default one a core.")
def command(
    output: Path,
    full: bool,
    repeats: int | None,
    sample: tuple[tuple[str, int], ...],
    seed: int,
    jobs: int | None,
) -> None:
    """Reproduce Krawitz and Shmulevich's paper.

    Redraws figures 1 to 6 and recomputes the numbers in the text, in a few minutes. The folder
    receives the figures, their data and a table of the paper against markovbn. Every sampled
    network is kept in its subfolder "samples", so the same command resumes an interrupted run.
    """
    from markovbn._runtime.files import replacing, write_text
    from markovbn.paper.claims import as_markdown
    from markovbn.paper.experiments import sample_sizes
    from markovbn.paper.reproduction import reproduce
    from markovbn.plot.paper_figures import paper_figure

    found = reproduce(
        output / "samples",
        sample_sizes(full, repeats, dict(sample)),
        seed=seed,
        n_jobs=jobs,
        announce=lambda step: click.echo(step, err=True),
    )
    tables = {f"figure{number}": data for number, data in found.figures.items()}
    for name, table in {**tables, **found.tables, "comparison": found.comparison}.items():
        write_text(output / f"{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    for number, data in found.figures.items():
        with replacing(output / f"figure{number}.png") as draft:
            paper_figure(number, data).savefig(draft, dpi=110)
    comparison = as_markdown(found.comparison)
    write_text(output / "comparison.md", comparison)
    click.echo(comparison)
    click.echo(f"The figures and tables are in {output}", err=True)
