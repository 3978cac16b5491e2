# The rate limiter's state machines, with no socket, clock or thread in them.
beaver_library(beaver_ratelimit FOLDERS . DEPS beaver_protocol)

beaver_library(beaver_limit_driver FOLDERS driver DEPS beaver_ratelimit beaver_member)

beaver_test(ratelimit_test FOLDERS . DEPS beaver_ratelimit)
