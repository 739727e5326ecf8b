# @package _global_
beams: contiguous
