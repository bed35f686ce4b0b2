from jmopso.problem import Problem
