package probe

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/confine"
	"example.com/rpcool/internal/keys"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/window"
)

func addressWindow() Finding {
	return lack{Fatal, "No program can map a heap or a pool.",
		"Run `ulimit -v unlimited`, or set LimitAS=infinity in the unit. Emulators and sanitizers may take the range.",
	}.judge("window", fmt.Sprintf("%#x to %#x is free", window.Base, window.End), window.Reserve())
}

// withHeapFile calls use with a file such as holds a heap.
func withHeapFile(use func(*os.File) error) error {
	f, err := window.NewFile("probe", mem.HugePageBytes)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

// withFile calls use with any file, so that a lack of memfd is reported only once.
func withFile(use func(*os.File) error) error {
	f, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func memfdSeals() Finding {
	return lack{Fatal, "The daemon cannot make a heap.",
		"Allow memfd_create and fcntl in the container's or the unit's filter, and run `ulimit -f unlimited`.",
	}.judge("memfd-seals", "a heap's size can be sealed", withHeapFile(func(*os.File) error { return nil }))
}

func populateWrite() Finding {
	page, err := unix.Mmap(-1, 0, mem.PageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS)
	if err == nil {
		r := mem.Range{Base: mem.Addr(&page[0]), Size: mem.PageBytes}
		err = errors.Join(window.Commit(r), window.Discard(r), unix.Munmap(page))
	}
	return lack{Fatal, "Nothing can be allocated in a heap.", "Use Linux 5.14 or later, and allow madvise."}.
		judge("populate-write", "memory can be reserved before use, and given back", err)
}

func fileLocks() Finding {
	err := withFile(func(f *os.File) error {
		return os.NewSyscallError("F_OFD_GETLK", unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &unix.Flock_t{Type: unix.F_RDLCK}))
	})
	return lack{Fatal, "The daemon cannot start, or tell who has died.", "Use a kernel, or a sandbox, that has open file description locks."}.
		judge("file-locks", "locks end with their holders", err)
}

func procFiles() Finding {
	err := withFile(func(f *os.File) error {
		again, err := os.Open(fmt.Sprint("/proc/self/fd/", f.Fd()))
		if err != nil {
			return err
		}
		return again.Close()
	})
	return lack{Fatal, "The daemon cannot reach its embedded etcd, or hand out pools.", "Mount /proc."}.
		judge("proc", "descriptors can be opened again", err)
}

func hugePages() Finding {
	err := withHeapFile(func(f *os.File) error {
		m, err := window.Map(f, mem.Range{Base: window.Base + mem.HugePageBytes, Size: mem.HugePageBytes})
		if err != nil {
			return err
		}
		if err = window.Commit(mem.Range{Base: m.Base, Size: mem.PageBytes}); err == nil {
			err = os.NewSyscallError("MADV_COLLAPSE", unix.Madvise(mem.Bytes(m.Base, m.Size), unix.MADV_COLLAPSE))
		}
		return errors.Join(err, m.Close())
	})
	return lack{Lacking, "Large pools take more page faults and TLB misses.",
		"Use Linux 6.1 or later, with memory to spare, and /sys/kernel/mm/transparent_hugepage/shmem_enabled not set to deny.",
	}.judge("huge-pages", "shared memory can use 2 MiB pages", err)
}

func procmapQuery() Finding {
	maps, err := ledger.NewMaps(ledger.OpenMaps())
	if err == nil {
		err = maps.Close()
	}
	return lack{Lacking, "A server takes the client's word for a seal, and no client can be confined.",
		"Use Linux 6.11 or later, or keep methods Isolated.",
	}.judge("procmap-query", "a server can verify a seal", err)
}

func userfaultfd() Finding {
	return lack{Lacking, "A call to another host sends all that it reaches; no page moves on first touch.",
		"On Linux 5.19 or later, set vm.unprivileged_userfaultfd=1; or from 6.1, grant access to /dev/userfaultfd. Docker's default profile denies it.",
	}.judge("userfaultfd", "servers with WithPaging can have pages move between hosts on first touch", paging.Available())
}

func protectionKeys() Finding {
	return lack{Lacking, "A Sealed handler can reach other connections' heaps. Its argument is still checked.",
		"Use a processor with PKU, and have the hypervisor pass it on.",
	}.judge("protection-keys", "a Sealed handler is kept from other connections' heaps", keys.Enable())
}

func seccompNotify() Finding {
	listener, err := confine.Install()
	if err == nil {
		err = listener.Close()
	}
	return lack{Lacking, "No client can be confined, so a seal holds against a buggy client but not a compromised one.",
		"Use Linux 6.11 or later, under no filter that forbids seccomp or has a listener; or keep methods Isolated.",
	}.judge("seccomp-notify", "a client can take the filter that confines it", err)
}
