---
- name: Take the role
  ansible.builtin.set_fact:
    beaver_host_role: slb
    beaver_host_settings: "{{ own | combine({'announce': {'table': 7422}} if beaver_slb_bgp else {}, beaver_slb_settings, recursive=true) }}"
  vars:
    device: >-
      {{ ['--no-pci', '--vdev=net_af_xdp0,iface=%s,queue_count=%s' % (beaver_slb_device, beaver_slb_workers)]
      if beaver_slb_driver == 'af_xdp' else ['-a', beaver_slb_device] }}
    memory: "{{ ['--in-memory'] if beaver_slb_hugepages | int > 0 else ['--no-huge', '--no-shconf', '-m256'] }}"
    own:
      controller: "{{ beaver_controller_addresses }}"
      address: "{{ beaver_slb_address }}"
      gateway: "{{ beaver_slb_gateway }}"
      workers: "{{ beaver_slb_workers }}"
      eal: "{{ ['--lcores=' + beaver_slb_lcores, '--no-telemetry'] + memory + device }}"
