# Reads the lists that the makefiles keep, so that CMake has no copy of them. A change to a makefile,
# or a new source file, makes CMake configure again. Paths are relative to ${root}.

# Sets `result` to what the first group of `pattern` matches in the one line of `file` that it fits.
function(libshm_read_line result file pattern)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${root}/${file}")
  file(STRINGS "${root}/${file}" lines REGEX "${pattern}")
  list(LENGTH lines count)
  if(NOT count EQUAL 1)
    message(FATAL_ERROR "libshm: ${file} must have exactly one line that matches ${pattern}")
  endif()
  string(REGEX MATCH "${pattern}" line "${lines}")
  set(${result} "${CMAKE_MATCH_1}" PARENT_SCOPE)
endfunction()

# Sets each variable that is named to the words of its line `NAME := words` in `file`.
function(libshm_read_variables file)
  foreach(name IN LISTS ARGN)
    libshm_read_line(words "${file}" "^${name} [:+]= ([^$#\\]+)$")
    separate_arguments(words UNIX_COMMAND "${words}")
    set(${name} "${words}" PARENT_SCOPE)
  endforeach()
endfunction()

# Sets `result` to the C files in some folders, whose names may have wildcards.
function(libshm_sources_in result)
  string(REGEX REPLACE "([][*?])" "[\\1]" literal_root "${root}")
  list(TRANSFORM ARGN PREPEND "${literal_root}/" OUTPUT_VARIABLE patterns)
  list(TRANSFORM patterns APPEND "/*.c")
  file(GLOB sources CONFIGURE_DEPENDS ${patterns})
  set(${result} "${sources}" PARENT_SCOPE)
endfunction()
