from .core.errors import InputError as InputError
from .core.errors import PluginError as PluginError
from .core.registry import register as register
from .devices.broadcast import Broadcast as Broadcast
from .devices.envelope import Flexibility as Flexibility
from .devices.fleet import Fleet as Fleet
from .devices.schedules import Schedules as Schedules
from .io.formats.fleet import read_fleet as read_fleet
from .runtime.aggregator import Aggregator as Aggregator
from .simulation.simulation import Simulation as Simulation
from .studies.bid import bid as bid
from .studies.capacity import capacity as capacity
from .studies.check import check_kind as check_kind
from .studies.compare import compare as compare
from .studies.demand import run_demand as run_demand
from .studies.identify import identify_building as identify_building
from .studies.identify import identify_device as identify_device
from .studies.run import run_scenario as run_scenario
from .studies.solvers import compare_solvers as compare_solvers

__version__: str
