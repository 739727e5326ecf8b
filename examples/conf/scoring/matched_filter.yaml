_target_: parts.MatchedFilter
