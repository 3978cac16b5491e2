# A user's project, which the tests build against the installed library.
cmake_minimum_required(VERSION 3.16)
project(visitor C)
find_package(Beaver 0.1 REQUIRED)
add_executable(visitor visitor.c)
target_link_libraries(visitor Beaver::beaver)
