import sys
from pathlib import Path

# Last on the path, so that the checkout supplies `tools` without shadowing the compiled package.
sys.path.append(str(Path(__file__).parents[2]))
