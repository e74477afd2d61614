package auditlog

import (
	"os"
	"os/user"
	"strconv"

	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Identify returns the actor for a user of this host.
func Identify(uid, loginUID uint32) format.Actor {
	host, _ := os.Hostname() // an act is not refused for want of a name
	return format.Actor{UID: uid, LoginUID: loginUID, User: userName(uid), LoginUser: userName(loginUID), Host: host}
}

// Self returns the actor for this process. It can open the device, and so administers the volume.
func Self() format.Actor { return Identify(uint32(os.Geteuid()), process.LoginUID(os.Getpid())) }

func userName(uid uint32) string {
	if uid == format.NoLogin {
		return ""
	}
	u, err := user.LookupId(strconv.FormatUint(uint64(uid), 10))
	if err != nil {
		return ""
	}
	return u.Username
}
