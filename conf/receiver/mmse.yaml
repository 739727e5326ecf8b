# @package _global_
receiver: mmse
