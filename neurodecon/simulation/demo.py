"""The datasets of the demo, which the manual's examples use too."""

from pathlib import Path

from neurodecon.simulation.artefacts import simulate_artefacts
from neurodecon.simulation.bold import Study, simulate_bold
from neurodecon.simulation.memory import MemoryStudy, simulate_memory
from neurodecon.simulation.speech import simulate_speech


def simulate_demo(root: Path) -> None:
    simulate_bold(root / "bold", Study())
    simulate_artefacts(root / "artefacts")
    simulate_speech(root / "speech")
    simulate_memory(root / "memory", MemoryStudy())
