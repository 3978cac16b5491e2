---
- name: Check the packages
  ansible.builtin.assert:
    that: beaver_host_files | length == 1
    fail_msg: "{{ beaver_packages }} must hold one version of {{ beaver_host_daemon }}; tools/package builds it"
    quiet: true

- name: Say what would be installed
  ansible.builtin.debug:
    msg: "{{ beaver_host_files[0] | basename }}"
  changed_when: true
  when: ansible_check_mode

- name: Install the packages
  when: not ansible_check_mode
  block:
    - name: Copy the packages
      ansible.builtin.copy:
        src: "{{ query('fileglob', beaver_packages + '/' + item + '_*.deb') | first }}"
        dest: /var/cache/apt/archives/{{ item }}.deb
        mode: "0644"
      loop: "{{ beaver_host_packages }}"

    - name: Install the packages with what they need
      ansible.builtin.apt:
        deb: /var/cache/apt/archives/{{ item }}.deb
        install_recommends: false
        allow_downgrade: true
      loop: "{{ beaver_host_packages }}"
