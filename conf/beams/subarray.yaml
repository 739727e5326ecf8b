# @package _global_
beams: subarray
