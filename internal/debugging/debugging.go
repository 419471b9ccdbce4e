// Package debugging reads the one switch for the checks of pools and of failure-atomic files.
package debugging

import (
	"cmp"
	"os"
	"strconv"

	"example.com/rpcool/internal/errs"
)

// On reports whether RPCOOL_DEBUG asks for them.
func On() (bool, error) {
	text := os.Getenv("RPCOOL_DEBUG")
	on, err := strconv.ParseBool(cmp.Or(text, "0"))
	if err != nil {
		return false, errs.Unsupported.Errorf("RPCOOL_DEBUG is %.64q; set it to 1 or 0", text)
	}
	return on, nil
}
