# @package _global_
beams: strongest
