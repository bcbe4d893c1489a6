include_directories(${PROJECT_SOURCE_DIR}/src)

# The simulator's own definitions come first, so the linker leaves the engine's threads, clock,
# memory, randomness, disk, channel and matchmaker in the archive.
file(GLOB simulator_sources CONFIGURE_DEPENDS sim/*.c)
add_executable(simulate ${simulator_sources})
# Fortified longjmp() refuses to change stacks.
target_compile_options(simulate PRIVATE -Wall -U_FORTIFY_SOURCE)
target_link_libraries(simulate PRIVATE engine)
