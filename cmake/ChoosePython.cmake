# Sets PYTHON_EXECUTABLE and GR_PYTHON_DIR unless they were given, and names what that interpreter lacks.

function(imports_gnuradio python answer)
    execute_process(COMMAND ${python} -c "import gnuradio.gr" RESULT_VARIABLE status OUTPUT_QUIET ERROR_QUIET)
    string(COMPARE EQUAL "${status}" 0 found)
    set(${answer} ${found} PARENT_SCOPE)
endfunction()

if(NOT PYTHON_EXECUTABLE)
    # An active venv comes first on the PATH; scripts/setup makes .venv.
    find_program(first_python python3)
    foreach(candidate $ENV{VIRTUAL_ENV}/bin/python ${PROJECT_SOURCE_DIR}/.venv/bin/python ${first_python} /usr/bin/python3)
        imports_gnuradio(${candidate} found)
        if(found)
            set(PYTHON_EXECUTABLE ${candidate})
            break()
        endif()
    endforeach()
    if(NOT PYTHON_EXECUTABLE)
        message(FATAL_ERROR "No Python here can import GNU Radio. Install 3.10, or set -DPYTHON_EXECUTABLE=PATH.")
    endif()
endif()

# This also makes the path absolute, without following the link that a venv's interpreter is.
execute_process(
    COMMAND ${PYTHON_EXECUTABLE} -c "import sys; assert sys.version_info >= (3, 10); print(sys.executable, end='')"
    OUTPUT_VARIABLE absolute_python RESULT_VARIABLE status ERROR_QUIET)
if(NOT status EQUAL 0)
    message(FATAL_ERROR "PYTHON_EXECUTABLE=${PYTHON_EXECUTABLE} is not Python 3.10 or later.")
endif()
set(PYTHON_EXECUTABLE ${absolute_python})
set(PYTHON_EXECUTABLE ${absolute_python} CACHE FILEPATH "The interpreter that has GNU Radio" FORCE)
message(STATUS "Interpreter: ${PYTHON_EXECUTABLE}")

# Nothing is compiled against these, so they may as well be installed afterwards.
execute_process(
    COMMAND ${PYTHON_EXECUTABLE} ${PROJECT_SOURCE_DIR}/python/xlmimo/cli/install/dependencies.py OUTPUT_VARIABLE missing)
imports_gnuradio(${PYTHON_EXECUTABLE} found)
if(NOT found)
    string(APPEND missing " gnuradio>=3.10")
endif()
if(missing)
    string(CONCAT complaint
        "Missing Python dependencies of ${PYTHON_EXECUTABLE}: ${missing}\n"
        "Nothing will run without them. scripts/setup makes a venv that has them all; "
        "then configure with -DPYTHON_EXECUTABLE=${PROJECT_SOURCE_DIR}/.venv/bin/python")
    message(WARNING "${complaint}")
    install(CODE "message(WARNING [==[${complaint}]==])")
endif()

if(NOT GR_PYTHON_DIR)
    execute_process(
        COMMAND ${PYTHON_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/site_folder.py ${CMAKE_INSTALL_PREFIX}
        OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()
message(STATUS "Python modules go in: ${GR_PYTHON_DIR}")
