# libshm as a part of another CMake project, by FetchContent or add_subdirectory. It defines the
# targets that find_package(libshm) does, and each is built only if something depends on it.
# The sources and the flags come from the makefiles.

cmake_minimum_required(VERSION 3.16...3.25)

if(TARGET libshm::shm)
  return()
endif()

get_filename_component(root "${CMAKE_CURRENT_LIST_DIR}/../.." ABSOLUTE)
include("${CMAKE_CURRENT_LIST_DIR}/read-makefiles.cmake")
libshm_read_line(version include/shm/shm.h "^#define SHM_VERSION \"(.*)\"")
libshm_read_variables(Makefile NEEDED_CFLAGS DEFINES INCLUDE_FOLDERS)
libshm_read_variables(libshm/rules.mk LIB_FOLDERS LIB_EXPORTS LIB_LDFLAGS SONAME)
libshm_read_variables(libshm/command/rules.mk COMMAND_FOLDERS)
libshm_read_variables(libshm/migrate/rules.mk MIGRATE_FOLDERS)
libshm_read_variables(broker/rules.mk BROKER_FOLDERS BROKER_MODULES)

project(libshm VERSION ${version} LANGUAGES C)

find_path(LIBSHM_XXHASH_INCLUDE_DIR xxhash.h DOC "The directory that holds xxhash.h")
if(NOT LIBSHM_XXHASH_INCLUDE_DIR)
  message(FATAL_ERROR "libshm needs xxhash.h. Install it (Debian's libxxhash-dev), "
    "or set LIBSHM_XXHASH_INCLUDE_DIR to its directory.")
endif()

# The parent's compiler, flags and build type apply. Its dialect, its warnings and its ways of
# joining files and naming libraries are meant for its own code.
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_UNITY_BUILD OFF)
set(CMAKE_DEBUG_POSTFIX "")
list(TRANSFORM INCLUDE_FOLDERS PREPEND "${root}/")
include_directories(BEFORE ${INCLUDE_FOLDERS})
add_compile_options(${DEFINES} ${NEEDED_CFLAGS} -w "-idirafter${LIBSHM_XXHASH_INCLUDE_DIR}")

libshm_sources_in(sources ${LIB_FOLDERS})
add_library(libshm_objects OBJECT EXCLUDE_FROM_ALL ${sources})
target_compile_definitions(libshm_objects PRIVATE "SHM_BINDIR=\"${CMAKE_INSTALL_PREFIX}/bin\"")

# libshm::shm
string(REGEX MATCH "[0-9]+$" soversion "${SONAME}")
add_library(libshm_shm SHARED EXCLUDE_FROM_ALL $<TARGET_OBJECTS:libshm_objects>)
set_target_properties(libshm_shm PROPERTIES
  VERSION ${version} SOVERSION ${soversion} LINK_DEPENDS "${root}/${LIB_EXPORTS}")
target_link_options(libshm_shm PRIVATE
  -pthread ${LIB_LDFLAGS} -Xlinker "--version-script=${root}/${LIB_EXPORTS}")

# libshm::shm_static. CMake has no rule for a partial link, so its command is put together here.
string(TOUPPER "${CMAKE_BUILD_TYPE}" type)
string(REGEX MATCHALL "-fuse-ld=[^ ]+|--ld-path=[^ ]+" linker "${CMAKE_EXE_LINKER_FLAGS}")
separate_arguments(flags UNIX_COMMAND
  "${CMAKE_C_COMPILER_ARG1} ${CMAKE_C_FLAGS} ${CMAKE_C_FLAGS_${type}}")
if(CMAKE_C_COMPILER_TARGET AND CMAKE_C_COMPILE_OPTIONS_TARGET)
  list(APPEND flags "${CMAKE_C_COMPILE_OPTIONS_TARGET}${CMAKE_C_COMPILER_TARGET}")
endif()
set(merge "${root}/tools/packaging/merge-objects")
set(merged "${CMAKE_CURRENT_BINARY_DIR}/libshm.o")
if(CMAKE_CONFIGURATION_TYPES AND CMAKE_VERSION VERSION_GREATER_EQUAL 3.20)
  set(merged "${CMAKE_CURRENT_BINARY_DIR}/libshm-$<CONFIG>.o")
endif()
add_custom_command(OUTPUT "${merged}"
  COMMAND sh "${merge}" "${merged}" "${CMAKE_OBJCOPY}" "${CMAKE_C_COMPILER}" ${flags}
    ${NEEDED_CFLAGS} ${linker} "$<TARGET_OBJECTS:libshm_objects>"
  DEPENDS "${merge}" libshm_objects "$<TARGET_OBJECTS:libshm_objects>"
  COMMAND_EXPAND_LISTS VERBATIM)
add_library(libshm_shm_static STATIC EXCLUDE_FROM_ALL "${merged}")
target_link_libraries(libshm_shm_static INTERFACE -pthread)

foreach(name shm shm_static)
  set_target_properties(libshm_${name} PROPERTIES OUTPUT_NAME shm LINKER_LANGUAGE C)
  target_include_directories(libshm_${name} SYSTEM INTERFACE "$<BUILD_INTERFACE:${root}/include>")
  # The C++ headers need C++17. A directory that has no C++ compiler must not be asked for it.
  target_compile_features(libshm_${name} INTERFACE "$<$<BOOL:$<CXX_COMPILER_ID>>:cxx_std_17>")
  add_library(libshm::${name} ALIAS libshm_${name})
endforeach()

# libshm::shmd. Without the broker's libraries, only a build that asks for the broker fails.
find_package(PkgConfig QUIET)
if(PKG_CONFIG_FOUND)
  pkg_check_modules(LIBSHM_BROKER QUIET IMPORTED_TARGET ${BROKER_MODULES})
endif()
if(LIBSHM_BROKER_FOUND)
  libshm_sources_in(sources ${COMMAND_FOLDERS} ${MIGRATE_FOLDERS} ${BROKER_FOLDERS})
  add_executable(libshm_shmd EXCLUDE_FROM_ALL ${sources} $<TARGET_OBJECTS:libshm_objects>)
  target_link_libraries(libshm_shmd PRIVATE PkgConfig::LIBSHM_BROKER -pthread)
else()
  list(JOIN BROKER_MODULES " and " modules)
  set(complaint "${CMAKE_CURRENT_BINARY_DIR}/missing-libraries.c")
  file(GENERATE OUTPUT "${complaint}" CONTENT
    "#error libshm::shmd needs pkg-config, ${modules}. Install them and run cmake again.\n")
  add_executable(libshm_shmd EXCLUDE_FROM_ALL "${complaint}")
endif()
set_target_properties(libshm_shmd PROPERTIES OUTPUT_NAME shmd)
add_executable(libshm::shmd ALIAS libshm_shmd)
