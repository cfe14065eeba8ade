"""The residual surrogate keeps the squares of a term: it has (T_p r)² in place of T_p(r²)."""
