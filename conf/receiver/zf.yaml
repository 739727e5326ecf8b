# @package _global_
receiver: zf
