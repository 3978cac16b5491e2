---
- name: Check the inventory
  ansible.builtin.assert:
    that:
      - beaver_slb_driver in ['vfio-pci', 'mlx5', 'af_xdp']
      - beaver_slb_device | length > 0
      - beaver_slb_address | length > 0
    fail_msg: Set beaver_slb_device and beaver_slb_address, and beaver_slb_driver to vfio-pci, mlx5 or af_xdp
    quiet: true

- name: Find the addresses of the SSH connection
  ansible.builtin.command: printenv SSH_CONNECTION
  become: false
  vars:
    ansible_become: false
  register: beaver_slb_ssh
  changed_when: false
  failed_when: false
  check_mode: false

- name: Check that the NIC is free for DPDK
  ansible.builtin.script:
    cmd: check-nic {{ ([beaver_slb_driver, beaver_slb_device, beaver_control_address] + beaver_slb_ssh.stdout.split()[::2]) | map('quote') | join(' ') }}
  register: beaver_slb_nic
  changed_when: false
  check_mode: false

- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Install the packages
  ansible.builtin.import_role:
    name: beaver_host

- name: Configure the SLB
  when: beaver_host_present
  block:
    - name: Set up the memory and the NIC
      ansible.builtin.import_tasks: hardware.yml

    - name: Set up BIRD
      ansible.builtin.import_tasks: bird.yml
      when: beaver_slb_bgp | length > 0

    - name: Run the SLB
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: configure
      vars:
        beaver_host_restart: "{{ beaver_slb_unit.changed }}"

    # The next SLB may restart only once this one forwards again.
    - name: Wait for the SLB
      ansible.builtin.import_tasks: await.yml
      when: beaver_host_version != '' and (beaver_host_configuration.changed or beaver_slb_unit.changed)
  rescue:
    - name: Roll back
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: roll_back
