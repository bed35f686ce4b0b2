from jmopso.algorithms.nsga2 import NSGA2 as AdaptiveMOPSO, Population as Elite
