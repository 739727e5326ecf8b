# @package _global_
receiver: irc
