# @package _global_
beams: follow
