# @package _global_
beams: subarray_strongest
