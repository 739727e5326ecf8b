# @package _global_
beams: random
