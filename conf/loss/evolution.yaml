_target_: mmlearn.Evolution
population: 10  # candidates in each step
step: 1.0  # scales the first steps of the search
workers: 1  # processes that share the candidates
