from tdma_gym.envs.registration import register, register_built_in
from tdma_gym.errors import InputError
from tdma_gym.network import Network
from tdma_gym.scenarios import SCENARIOS, Scenario, get_scenario
register_built_in()
