"""Run the benchmark, and print its tables as Markdown."""

import argparse
import platform
from importlib.metadata import version

RACES = ("single", "sweep", "lattice", "driven-lattice", "dephasing", "trimer-map", "fmo-curve")
RACES += ("power-grid", "power-grid-phases", "trajectories")
RACES += ("collapse",)
SPECTRA = ("eigenstates", "absorption")
DESIGN = ("gradient", "gradient-cost", "pulse")
BATHS = ("hierarchy", "converged", "redfield", "bath-grid")
MEASURES = (
    "scripts",
    "survey",
    *SPECTRA,
    *DESIGN,
    *BATHS,
    "thermal-efficiency",
    "scale",
    "stiff",
    "laplace",
    "start-up",
    "machine",
    "ensemble",
)
PACKAGES = ("dimerode", "numba", "numpy", "scipy", "qutip", "heyoka", "dynamiqs", "qutip-qtrl")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default, all of: {', '.join(RACES + MEASURES)}")
    parts = parser.parse_args().parts or RACES + MEASURES
    for unknown in set(parts) - {*RACES, *MEASURES}:
        parser.error(f"there is no part {unknown!r}")
    try:
        print(f"Python {platform.python_version()};", ", ".join(f"{name} {version(name)}" for name in PACKAGES))
    except ImportError as error:
        parser.error(f'{error}; install the peers with: pip install ".[benchmark]"')

    if races := [part for part in parts if part in RACES]:
        from studies.benchmark.race import race, trajectories

        print("\n| Workload | Side | Time | Error | Time over dimerode's |\n|---|---|---|---|---|")
        for part in races:
            for row in trajectories() if part == "trajectories" else race(part):
                print(row, flush=True)
    for part in (part for part in parts if part in MEASURES):
        from studies.benchmark import baths, design, scale, scripts, spectra, survey, thermal_efficiency

        homes = {**dict.fromkeys(SPECTRA, spectra), "thermal-efficiency": thermal_efficiency}
        homes.update(scripts=scripts, survey=survey)
        homes.update(dict.fromkeys(DESIGN, design))
        homes.update(dict.fromkeys(BATHS, baths))
        print()
        for row in getattr(homes.get(part, scale), part.replace("-", "_"))():
            print(row, flush=True)


if __name__ == "__main__":
    main()
