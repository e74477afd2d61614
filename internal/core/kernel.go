package core

import "github.com/scout-archive/scout/internal/posix"

type (
	// Kernel is a mount's caches, for what they need beyond OnLoss.
	Kernel = posix.Kernel
	// Growth is a file's size after a change that made it longer.
	Growth = posix.Growth
	// Reservation is the room to write back the pages of one file.
	Reservation = posix.Reservation
)

// SetKernel must come before the kernel opens any file.
func (c *Client) SetKernel(k Kernel) { c.fs.SetKernel(k) }

// NewReservation returns an empty Reservation.
func (c *Client) NewReservation() *Reservation { return c.fs.NewReservation() }
